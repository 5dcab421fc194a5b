//! A broken driver: it takes the node's DPC device from the kernel, and floods it with nonsense.

use std::fs;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use crate::noise::Noise;
use crate::sys::Mapping;
use crate::{PAGE, files, frames};

/// The PCI device ID of virtio device 63.
const DPC_DEVICE: &str = "0x107f\n";

/// Offsets in BAR 0.
const STATUS: usize = 0x1014;
const QUEUE_SIZE: usize = 0x1018;
const QUEUE_ENABLE: usize = 0x101c;
const QUEUE_ADDRESSES: usize = 0x1020;
const DOORBELL: usize = 0x2000;
const BAR_LEN: usize = 0x8000;
const READY: u8 = 0xf;

/// The first page holds the rings. Each of the others holds one request and its reply.
const CHAINS: usize = 32;
const DESCRIPTORS: usize = 2 * CHAINS;
const AVAILABLE: usize = 1024;
const USED: usize = 2048;
const NEXT: u16 = 1;
const WRITE: u16 = 2;

/// Some requests wait for an answer of ours, which never comes.
const PATIENCE: Duration = Duration::from_millis(100);

struct Driver {
    bar: Mapping,
    memory: Mapping,
    addresses: Vec<u64>,
    offered: u16,
}

/// Goes on for ever, and prints a line for each thousand requests that have come back.
pub fn run(seed: u64) -> ! {
    let (mut driver, mut noise) = (Driver::take_over(), Noise::new(seed));
    let mut returned = 0;
    loop {
        (0..CHAINS).for_each(|chain| driver.offer(chain, &mut noise));
        let before = returned;
        returned += driver.collect();
        if returned / 1000 > before / 1000 {
            println!("{}", returned / 1000 * 1000);
        }
    }
}

impl Driver {
    fn take_over() -> Self {
        let devices = fs::read_dir("/sys/bus/pci/devices").expect("list the PCI devices");
        let device = devices
            .map(|entry| entry.expect("a PCI device").path())
            .find(|path| fs::read_to_string(path.join("device")).is_ok_and(|id| id == DPC_DEVICE));
        let bar = files::open(device.expect("a DPC device").join("resource0"));
        let memory = Mapping::private(&files::open("/dev/zero"), (1 + CHAINS) * PAGE);
        memory.lock();
        let mut driver = Self {
            bar: Mapping::shared(&bar, BAR_LEN),
            addresses: frames::addresses(&memory, 1 + CHAINS),
            memory,
            offered: 0,
        };
        driver.reset();
        driver
    }

    fn reset(&mut self) {
        self.bar.poke(STATUS, 0u8);
        self.memory.store(0, &[0; PAGE]);
        self.offered = 0;
        self.bar.poke(QUEUE_SIZE, DESCRIPTORS as u16);
        for (index, ring) in [0, AVAILABLE, USED].into_iter().enumerate() {
            let address = self.addresses[0] + ring as u64;
            self.bar.poke(QUEUE_ADDRESSES + 8 * index, address);
        }
        self.bar.poke(QUEUE_ENABLE, 1u16);
        self.bar.poke(STATUS, READY);
    }

    fn offer(&mut self, chain: usize, noise: &mut Noise) {
        let (head, page) = (2 * chain as u16, self.addresses[1 + chain]);
        let request = request(noise);
        self.memory.store((1 + chain) * PAGE, &request);
        let half = PAGE as u32 / 2;
        let mut halves = [
            (page, request.len() as u32, NEXT, head + 1),
            (page + u64::from(half), half, WRITE, 0),
        ];
        match noise.below(16) {
            0 => halves[0].0 = noise.word() | 1 << 50,
            1 => halves[0].1 = u32::MAX,
            2 => halves[0].3 = head,
            3 => halves[0].3 = u16::MAX,
            4 => halves[1].1 = noise.below(16) as u32,
            _ => {}
        }
        for (index, (address, len, flags, next)) in halves.into_iter().enumerate() {
            let at = 16 * (2 * chain + index);
            self.memory.poke(at, address);
            self.memory.poke(at + 8, len);
            self.memory.poke(at + 12, [flags, next]);
        }
        let slot = usize::from(self.offered) % DESCRIPTORS;
        self.memory.poke(AVAILABLE + 4 + 2 * slot, head);
        self.offered = self.offered.wrapping_add(1);
        self.memory.poke(AVAILABLE + 2, self.offered);
    }

    /// Returns how many requests came back. If any has not, the device is reset under it.
    fn collect(&mut self) -> usize {
        self.bar.poke(DOORBELL, 0u16);
        let missing = || {
            let used = self.memory.word(USED).load(Acquire) >> 16;
            usize::from(self.offered.wrapping_sub(used as u16))
        };
        let kicked = Instant::now();
        while missing() > 0 && kicked.elapsed() < PATIENCE {}
        let missing = missing();
        if missing > 0 {
            self.reset();
        }
        CHAINS - missing
    }
}

/// A FUSE or DPC header and arguments, plausible enough to get past the first checks. Small numbers
/// name frames in the first megabyte, which Linux leaves alone, and large ones name none.
fn request(noise: &mut Noise) -> Vec<u8> {
    let arguments = noise.below(24);
    let opcode = [noise.below(54), 8192 + noise.below(20)][noise.below(2)];
    let mut words = vec![0; 10];
    words[0] = [40 + 4 * arguments, noise.word() as usize][noise.below(8) / 7] as u32;
    (words[1], words[4]) = (opcode as u32, noise.below(8) as u32);
    words.extend((0..arguments).map(|_| match noise.below(4) {
        0 | 1 => 0,
        2 => noise.below(64) as u32,
        _ => noise.word() as u32 | 0x7000_0000,
    }));
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}
