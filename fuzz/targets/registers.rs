//! Configuration space and BARs: of a virtio function, and of a CXL link with its mailboxes.
#![no_main]

#[path = "../../devices/virtio/tests/virtio/accesses.rs"]
mod accesses;
#[path = "../../devices/virtio/tests/virtio/function.rs"]
#[allow(dead_code, reason = "the example tests use the rest")]
mod function;

use arbitrary::Unstructured;
use cxlpod_cxl_type3::{Link, Performance};
use cxlpod_pci::Bus;

use accesses::{load, store};

const LINK: Link = Link {
    uid: 1,
    serial: 1,
    bus: 0,
    bridge_window: 0xc000_0000,
    bridge_registers: 0xd000_0000,
    window: 1 << 32..2 << 32,
    performance: Some(Performance {
        latency: 1,
        bandwidth: 1,
    }),
};

const ENDPOINT: u64 = 1 << 20;
const DECODER: u64 = LINK.bridge_window as u64 + 0x1210;
const MAILBOX: u64 = LINK.bridge_window as u64 + 0x1_0200;
const CONTROL: u64 = MAILBOX + 0x04;
const COMMAND: u64 = MAILBOX + 0x08;
const STATUS: u64 = MAILBOX + 0x10;
const PAYLOAD: u64 = MAILBOX + 0x20;
const IDENTIFY: u64 = 0x4000;

/// No access moves the window, or leaves the mailbox busy or broken.
fn check_link(input: &[u8]) {
    let mut bus = Bus::default();
    LINK.attach(&mut bus, 0).unwrap();
    let busy = [
        0..0x80,
        ENDPOINT..ENDPOINT + 0x160,
        ENDPOINT + 0x168..ENDPOINT + 0x178,
        DECODER..DECODER + 0x20,
        CONTROL..STATUS,
        PAYLOAD..PAYLOAD + 0x18,
    ];
    let mut input = Unstructured::new(input);
    while !input.is_empty() && accesses::any(&mut input, &bus, &busy).is_ok() {
        assert_eq!(load(&bus, CONTROL, 4), 0);
    }

    assert_eq!(load(&bus, DECODER, 8), LINK.window.start);
    store(&bus, COMMAND, 8, IDENTIFY);
    store(&bus, CONTROL, 4, 1);
    let capacity = load(&bus, PAYLOAD + 0x10, 8) * (256 << 20);
    assert_eq!((load(&bus, STATUS, 8), capacity), (0, 1 << 32));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    function::check(input);
    check_link(input);
});
