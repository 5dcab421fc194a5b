//! What lies beyond the caches: each host's link to the device, and all the DRAM.

use super::channel::Channel;
use super::{Cycles, LINE_BYTES, NANOSECOND, cycles};
use crate::Config;

/// tRP, tRCD and tCL: every access is taken to find another row open.
const DRAM_LATENCY: Cycles = (15 + 15 + 20) * NANOSECOND;
/// One line over a channel of DDR5-4800, which moves 38.4 GB/s.
const DRAM_BURST: Cycles = 7;
const POOL_CHANNELS: usize = 2;

#[derive(Clone, Copy)]
pub enum Dram {
    Pool,
    Host(u8),
}

pub struct Interconnect {
    latency: Cycles,
    /// How long a line occupies one direction of a link. Other messages take no bandwidth.
    transfer: Cycles,
    up: Vec<Channel>,
    down: Vec<Channel>,
    /// The pool's channels, and then each host's.
    dram: Vec<Channel>,
    /// Nothing happens before this any more.
    pub horizon: Cycles,
    /// The data that has crossed a link.
    pub link_bytes: u64,
}

impl Interconnect {
    pub fn new(config: &Config) -> Self {
        let channels = |count| vec![Channel::default(); count];
        let second = 1_000_000_000 * NANOSECOND;
        Self {
            latency: cycles(config.link_latency),
            transfer: (LINE_BYTES * second + config.link_bandwidth / 2) / config.link_bandwidth,
            up: channels(config.hosts),
            down: channels(config.hosts),
            dram: channels(POOL_CHANNELS + config.hosts),
            horizon: 0,
            link_bytes: 0,
        }
    }

    /// What crossing a link and coming back with a line costs when nothing else is going on.
    pub fn round_trip(&self) -> Cycles {
        2 * self.latency + self.transfer
    }

    /// Returns when a message that `host` sends `at` reaches the device.
    #[inline(always)]
    pub fn up(&mut self, host: u8, has_data: bool, mut at: Cycles) -> Cycles {
        if has_data {
            self.link_bytes += LINE_BYTES;
            at = self.up[usize::from(host)].book(at, self.transfer, self.horizon);
        }
        at + self.latency
    }

    /// Returns when a message that the device sends `at` reaches `host`.
    #[inline(always)]
    pub fn down(&mut self, host: u8, has_data: bool, mut at: Cycles) -> Cycles {
        if has_data {
            self.link_bytes += LINE_BYTES;
            at = self.down[usize::from(host)].book(at, self.transfer, self.horizon);
        }
        at + self.latency
    }

    /// Returns when a read or write of one line ends. Lines take the pool's channels in turn.
    #[inline]
    pub fn dram(&mut self, dram: Dram, line: u32, at: Cycles) -> Cycles {
        let channel = match dram {
            Dram::Pool => line as usize % POOL_CHANNELS,
            Dram::Host(host) => POOL_CHANNELS + usize::from(host),
        };
        self.dram[channel].book(at, DRAM_BURST, self.horizon) + DRAM_LATENCY
    }
}
