//! Setting a device up over PCI, and resetting it.

use std::thread;
use std::time::Duration;

use cxlpod_virtio::PciTransport;

use crate::accesses::{load, store};
use crate::function::*;

#[test]
fn a_driver_finds_the_features_the_queues_and_the_configuration() {
    let (function, _worker) = Function::new();
    let select = |selector, value, register, len| {
        function.set(selector, 2, value);
        function.get(register, len)
    };
    let features = [0, 1, 2].map(|word| select(0, word, 4, 4));
    assert_eq!(features, [1 << 3 | 1 << 28 | 1 << 29, 1, 0]);
    let sizes = [0, 1, 2].map(|queue| select(QUEUE_SELECT, queue, QUEUE_SIZE, 2));
    assert_eq!((function.get(0x12, 2), sizes), (2, [4, 64, 0]));

    let config = structure(&function.bus, 4);
    store(&function.bus, config, 8, u64::MAX);
    assert_eq!(&load(&function.bus, config, 8).to_le_bytes(), b"config\0\0");
    assert_eq!(structure(&function.bus, 2), BAR + PciTransport::DOORBELL);
}

#[test]
fn a_kick_brings_a_reply_and_an_interrupt_from_the_worker() {
    let (mut function, worker) = Function::new();
    let worker = thread::spawn(|| worker.run());
    function.prepare();
    function.set(STATUS, 1, DRIVER_OK);
    for len in 1..4 {
        function.driver.send(&vec![0; len], 1);
        store(&function.bus, BAR + PciTransport::DOORBELL, 2, 1);
        let interrupt = function.interrupts.recv_timeout(Duration::from_secs(60));
        assert_eq!(interrupt, Ok(MESSAGE));
        assert_eq!(function.driver.receive(), Some(vec![len as u8]));
    }
    function.port.close();
    worker.join().unwrap().unwrap();
    assert_eq!(function.port.requests(), 3);
}

#[test]
fn queues_run_only_from_driver_ok_until_a_reset() {
    let (mut function, _worker) = Function::new();
    function.prepare();
    assert!(!function.works());
    function.prepare();
    function.set(STATUS, 1, DRIVER_OK);
    assert!(function.works());

    function.set(STATUS, 1, 0);
    assert!(!function.works());
    function.set(QUEUE_SELECT, 2, 1);
    let registers = [QUEUE_SIZE, QUEUE_VECTOR, QUEUE_ENABLE].map(|at| function.get(at, 2));
    assert_eq!(registers, [64, 0xffff, 0]);
}

#[test]
fn a_queue_that_is_set_up_wrongly_stays_empty() {
    let mistakes = [
        (QUEUE_ENABLE, 2, 0),
        (QUEUE_SIZE, 2, 0),
        (QUEUE_SIZE, 2, 33),
        (QUEUE_SIZE, 2, 128),
        (QUEUE_DESCRIPTORS, 8, 8),
        (QUEUE_DESCRIPTORS + 8, 8, 1 << 40),
        (QUEUE_DESCRIPTORS + 16, 8, u64::MAX - 3),
    ];
    for (register, len, value) in mistakes {
        let (mut function, _worker) = Function::new();
        function.prepare();
        function.set(register, len, value);
        function.set(STATUS, 1, DRIVER_OK);
        assert!(!function.works());
        assert_eq!(function.port.requests(), 0, "{value} in {register:#x}");
    }
}
