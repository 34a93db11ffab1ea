#![no_main]

use hopbound_rpc::message::Response;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    for reply in hopbound_rpc::fuzzing::replies(stream) {
        if let Ok(Response::Answer(answer)) = reply {
            _ = answer.rows.values();
        }
    }
});
