//! Chains, sound and malformed.

use cxlpod_virtio::OutOfBounds;
use cxlpod_virtio::testing::Driver;
use virtio_bindings::virtio_ring::*;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
const DATA: u64 = 0x4000;
const TABLE: u64 = 0x8000;

#[test]
fn scattered_buffers_are_one_run_of_bytes_each_way() {
    let mut driver = Driver::new();
    let at = GuestAddress(DATA);
    driver.memory().write_slice(b"cde.ab......", at).unwrap();
    let pieces = [
        (4, 2, NEXT),
        (0, 3, NEXT),
        (10, 2, NEXT | WRITE),
        (7, 2, WRITE),
    ];
    let descriptors = pieces.iter().zip(1..);
    let descriptors = descriptors
        .map(|(&(offset, len, flags), next)| Descriptor::new(DATA + offset, len, flags, next));
    driver.send_raw(0, &descriptors.collect::<Vec<_>>());

    let chain = driver.queue().pop().unwrap();
    let mut data = [0; 4];
    assert_eq!((chain.read_at(1, &mut data), &data), (Ok(()), b"bcde"));
    assert_eq!(chain.read_at(2, &mut data), Err(OutOfBounds));
    assert_eq!(chain.write_at(usize::MAX, b"x"), Err(OutOfBounds));
    assert_eq!(chain.write_at(1, b"xyz"), Ok(()));
    let memory: [u8; 12] = driver.memory().read_obj(at).unwrap();
    assert_eq!(&memory, b"cde.ab.yz..x");
}

#[test]
fn a_malformed_chain_goes_back_empty_and_the_next_is_served() {
    let end = Driver::new().memory().last_addr().0 + 1;
    let one = |address, len, flags, next| vec![Descriptor::new(address, len, flags, next)];
    let cases = [
        ("past the end of RAM", one(end - 1, 2, 0, 0)),
        ("wrapping around", one(u64::MAX, 2, 0, 0)),
        ("a loop", one(DATA, 1, NEXT, 8)),
        ("an empty loop", one(DATA, 0, NEXT, 8)),
        ("leaving the table", one(DATA, 1, NEXT, Driver::SIZE)),
        (
            "readable after writable",
            [one(DATA, 1, WRITE | NEXT, 9), one(DATA, 1, 0, 0)].concat(),
        ),
        ("a table in itself", one(8 * 16, 16, INDIRECT, 0)),
        ("a table outside RAM", one(end, 16, INDIRECT, 0)),
        ("a ragged table", one(TABLE, 17, INDIRECT, 0)),
    ];
    for (name, descriptors) in cases {
        let mut driver = Driver::new();
        driver.send_raw(8, &descriptors);
        driver.send(b"sound", 0);
        assert_eq!(driver.queue().pop().unwrap().readable_len(), 5, "{name}");
        assert_eq!((driver.receive(), driver.interrupts()), (Some(vec![]), 1));
    }
}

#[test]
fn an_indirect_table_may_be_longer_than_the_queue_but_not_without_limit() {
    for (count, expected) in [(1024, Some(1024)), (2048, None)] {
        let mut driver = Driver::new();
        for next in 1..=count {
            let descriptor = Descriptor::new(DATA, 1, u16::from(next < count) * NEXT, next);
            let at = GuestAddress(TABLE + u64::from(next - 1) * 16);
            driver.memory().write_obj(descriptor, at).unwrap();
        }
        driver.send_raw(
            0,
            &[Descriptor::new(TABLE, u32::from(count) * 16, INDIRECT, 0)],
        );
        let chain = driver.queue().pop();
        assert_eq!(chain.map(|chain| chain.readable_len()), expected);
    }
}

#[test]
fn offering_one_descriptor_again_and_again_gets_a_ringful_taken_at_most() {
    let mut driver = Driver::new();
    let mut offer = || {
        driver.send_raw(0, &[Descriptor::new(DATA, 1, 0, 0)]);
        driver.queue().pop()
    };
    let mut held: Vec<_> = (0..40).filter_map(|_| offer()).collect();
    assert_eq!(held.len(), usize::from(Driver::SIZE));

    driver.queue().complete(held.pop().unwrap(), 0);
    assert!(driver.queue().pop().is_some());
    assert!(driver.queue().pop().is_none());
}

#[test]
fn the_rings_indices_wrap_around() {
    let mut driver = Driver::new();
    for number in 0..70_000u32 {
        driver.send(&[], 4);
        let chain = driver.queue().pop().unwrap();
        chain.write_at(0, &number.to_le_bytes()).unwrap();
        driver.queue().complete(chain, 4);
        assert_eq!(driver.receive().unwrap(), number.to_le_bytes());
    }
}

#[test]
fn a_chain_from_before_a_reset_completes_into_nothing() {
    let mut driver = Driver::new();
    driver.send(b"old", 0);
    let chain = driver.queue().pop().unwrap();
    assert!(driver.queue().is_current(&chain));
    driver.reset(0);
    assert!(!driver.queue().is_current(&chain));
    driver.queue().complete(chain, 0);
    assert_eq!((driver.receive(), driver.interrupts()), (None, 0));
}

#[test]
fn with_event_indices_each_side_is_told_only_what_it_asked_for() {
    let entries = u64::from(Driver::SIZE);
    let interrupt_after = GuestAddress(Driver::AVAILABLE + 4 + 2 * entries);
    let kick_after = GuestAddress(Driver::USED + 4 + 8 * entries);
    let mut driver = Driver::new();
    driver.reset(1 << VIRTIO_RING_F_EVENT_IDX);
    driver.memory().write_obj(1u16, interrupt_after).unwrap();

    let interrupts = [(); 3].map(|()| {
        driver.send(&[], 0);
        driver.queue().complete(driver.queue().pop().unwrap(), 0);
        driver.interrupts()
    });
    assert_eq!(interrupts, [0, 1, 1]);
    assert!(driver.queue().pop().is_none());
    assert_eq!(driver.memory().read_obj::<u16>(kick_after).unwrap(), 3);

    // An index that the driver has passed, and still the next request is found.
    driver.queue().suppress_kicks();
    assert_eq!(driver.memory().read_obj::<u16>(kick_after).unwrap(), 2);
    driver.send(&[], 0);
    assert!(driver.queue().pop().is_some() && driver.queue().pop().is_none());
    assert_eq!(driver.memory().read_obj::<u16>(kick_after).unwrap(), 4);
}
