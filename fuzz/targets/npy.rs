#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    hopbound_fuzz::check_graph(data, &hopbound_fuzz::ARRAYS, "");
});
