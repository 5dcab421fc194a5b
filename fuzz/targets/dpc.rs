//! DPC messages from two nodes, beside a third that must not suffer.
#![no_main]

#[path = "../../devices/virtio-fs-dpc/tests/dpc/hostile.rs"]
mod hostile;
#[path = "../../devices/virtio-fs-dpc/tests/dpc/pod.rs"]
#[allow(dead_code, reason = "the example tests use the rest")]
mod pod;
#[path = "../../devices/virtio-fs-dpc/tests/dpc/proto.rs"]
#[allow(dead_code, reason = "the example tests use the rest")]
mod proto;

libfuzzer_sys::fuzz_target!(|input: &[u8]| hostile::check(input));
