#![no_main]

use hopbound_rpc::live::Errand;
use hopbound_rpc::message::Request;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    for request in hopbound_rpc::fuzzing::calls(stream) {
        if let Request::Live(_, Errand::Write(write)) = request {
            write
                .changes
                .iter()
                .for_each(|change| _ = change.check(hopbound_fuzz::shop().schema()));
        }
    }
});
