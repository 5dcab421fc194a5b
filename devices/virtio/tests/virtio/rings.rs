//! A driver that writes whatever the input says to its rings. Also a fuzz target.

use arbitrary::{Result, Unstructured};
use cxlpod_virtio::Chain;
use cxlpod_virtio::testing::Driver;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

const ROOM: usize = 64;

/// Panics if the queue hands out an unsound chain or too many, or is still broken after a reset.
pub fn check(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let (mut driver, mut held) = (Driver::new(), Vec::new());
    while !input.is_empty() && step(&mut input, &mut driver, &mut held).is_ok() {
        let current = held.iter().filter(|chain| driver.queue().is_current(chain));
        assert!(current.count() <= Driver::SIZE.into());
    }

    driver.reset(0);
    driver.send(b"ping", 4);
    let chain = driver.queue().pop().unwrap();
    for old in held {
        driver.queue().complete(old, 1);
    }
    chain.write_at(0, b"pong").unwrap();
    driver.queue().complete(chain, 4);
    assert_eq!(driver.receive().unwrap(), b"pong");
}

fn step(input: &mut Unstructured, driver: &mut Driver, held: &mut Vec<Chain>) -> Result<()> {
    match input.int_in_range(0..=31)? {
        0..16 => {
            let head = input.int_in_range(0..=Driver::SIZE)?;
            let chain = (head..=head + input.int_in_range(0..=2)?).map(|index| index + 1);
            let chain = chain.map(|next| descriptor(input, driver, next));
            let chain = chain.collect::<Result<Vec<_>>>()?;
            driver.send_raw(head, &chain);
        }
        16..24 => {
            let chains = std::iter::from_fn(|| driver.queue().pop());
            held.extend(
                chains
                    .take(2 * usize::from(Driver::SIZE))
                    .inspect(use_buffers),
            );
        }
        24..28 if !held.is_empty() => {
            let chain = held.swap_remove(input.choose_index(held.len())?);
            driver.queue().complete(chain, input.arbitrary()?);
        }
        28 => driver.reset(input.arbitrary()?),
        _ => {
            let ring = input.choose(&[Driver::DESCRIPTORS, Driver::AVAILABLE, Driver::USED])?;
            let at = GuestAddress(ring + input.int_in_range(0..=70)?);
            let byte: u8 = input.arbitrary()?;
            driver.memory().write_obj(byte, at).unwrap();
        }
    }
    Ok(())
}

/// Its buffer may be the table itself, which makes a fine indirect table.
fn descriptor(input: &mut Unstructured, driver: &Driver, next: u16) -> Result<Descriptor> {
    let end = driver.memory().last_addr().0 + 1;
    let addresses = [0x3000, 0x3000, 0x3010, 0, 0x20, Driver::USED, end - 16, !0];
    let address = *input.choose(&addresses)?;
    let len = *input.choose(&[0, 1, 16, 16, 17, 32, 512, 1 << 20, !0])?;
    let flags = *input.choose(&[0, 1, 1, 2, 2, 3, 4, 5, 6, !0])?;
    let next = *input.choose(&[next, next, next, next - 1, 0, 1, !0])?;
    Ok(Descriptor::new(address, len, flags, next))
}

/// Every byte that a chain says it has can be accessed, and no more.
fn use_buffers(chain: &Chain) {
    let (readable, writable) = (chain.readable_len(), chain.writable_len());
    let pieces = [chain.readable(0..usize::MAX), chain.writable(0..usize::MAX)];
    let lens = pieces.map(|pieces| pieces.iter().map(|piece| piece.len()).sum::<usize>());
    assert_eq!(lens, [readable, writable]);

    let mut data = [0; ROOM];
    let read = chain.read_at(readable.saturating_sub(ROOM), &mut data);
    let written = chain.write_at(writable.saturating_sub(ROOM), &data);
    assert_eq!([read.is_ok(), written.is_ok()], lens.map(|len| len >= ROOM));
}
