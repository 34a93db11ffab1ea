#![no_main]

use hopbound_planner::Plan;
use xxhash_rust::xxh3::xxh3_64;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let [len, checksum] = [body.len() as u64, xxh3_64(body)].map(u64::to_le_bytes);
    let file = [&b"HOPBPLAN\x01\0\0\0"[..], &len, &checksum, body].concat();
    _ = Plan::from_bytes(body);
    let Ok(plan) = Plan::from_bytes(&file) else { return };
    Plan::from_bytes(&plan.to_bytes()).unwrap();
    _ = plan.workload().compile(plan.schema());
    for (label, _) in plan.schema().labels() {
        assert!(plan.sharding().has(plan.sharding().home(label, &7.into())));
    }
});
