//! Descriptor tables and rings.
#![no_main]

#[path = "../../devices/virtio/tests/virtio/rings.rs"]
mod rings;

libfuzzer_sys::fuzz_target!(|input: &[u8]| rings::check(input));
