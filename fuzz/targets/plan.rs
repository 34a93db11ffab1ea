#![no_main]

use hopbound_planner::Plan;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    _ = Plan::from_bytes(body);
    let Ok(plan) = Plan::from_bytes(&hopbound_fuzz::plan_file(body)) else { return };
    Plan::from_bytes(&plan.to_bytes()).unwrap();
    _ = plan.workload().compile(plan.schema());
    for (label, _) in plan.schema().labels() {
        assert!(plan.sharding().has(plan.sharding().home(label, &7.into())));
    }
});
