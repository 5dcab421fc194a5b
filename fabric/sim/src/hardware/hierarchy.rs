//! One host's caches: an L1 for each core, under a shared LLC that includes them all.

use super::{Cache, Cycles, LINE_BYTES, Line};
use crate::Config;
use crate::protocol::members;

const CORE_BITS: usize = u32::BITS as usize;

#[derive(Clone, Copy, Default)]
struct L1Line {
    is_writable: bool,
    /// When its data is there, by the clock of this L1's core.
    arrival: Cycles,
}

/// The L1s that may have a line. They drop lines without telling.
#[derive(Clone, Copy, Default)]
struct Copies {
    /// Cores that are `CORE_BITS` apart share a bit.
    cores: u32,
    /// There is one, and it may write.
    is_writable: bool,
}

impl Copies {
    #[inline]
    fn for_each(self, l1s: &mut [Cache<L1Line>], mut action: impl FnMut(&mut Cache<L1Line>)) {
        for mut core in members(self.cores).map(usize::from) {
            while let Some(l1) = l1s.get_mut(core) {
                action(l1);
                core += CORE_BITS;
            }
        }
    }

    #[inline]
    fn invalidate(self, l1s: &mut [Cache<L1Line>], line: Line) {
        self.for_each(l1s, |l1| _ = l1.remove(line));
    }

    #[inline]
    fn write_protect(&mut self, l1s: &mut [Cache<L1Line>], line: Line) {
        if std::mem::take(&mut self.is_writable) {
            self.for_each(l1s, |l1| {
                if let Some(entry) = l1.peek(line) {
                    entry.is_writable = false;
                }
            });
        }
    }
}

pub struct Hierarchy {
    l1s: Vec<Cache<L1Line>>,
    llc: Cache<Copies>,
}

impl Hierarchy {
    pub fn new(config: &Config) -> Self {
        let cores = config.cores;
        let l1 = |_| Cache::new(config.l1_bytes / LINE_BYTES, config.l1_ways);
        let llc_lines = config.llc_bytes / LINE_BYTES * cores as u64;
        Self {
            l1s: (0..cores).map(l1).collect(),
            llc: Cache::new(llc_lines, config.llc_ways),
        }
    }

    /// For a hit, when the line arrived or will arrive.
    #[inline]
    pub fn look_up_l1(&mut self, core: usize, line: Line, write: bool) -> Option<Cycles> {
        let entry = self.l1s[core].get(line)?;
        (entry.is_writable || !write).then_some(entry.arrival)
    }

    /// Brings in a line that missed the L1, and returns the one that leaves the LLC for it.
    pub fn fill(&mut self, core: usize, line: Line, write: bool, arrival: Cycles) -> Option<Line> {
        // The read-only copy that a write replaces may still be on its way.
        let earlier = self.l1s[core].peek(line).map_or(0, |entry| entry.arrival);
        let entry = L1Line {
            is_writable: write,
            arrival: arrival.max(earlier),
        };
        let only_this = Copies {
            cores: 1 << (core % CORE_BITS),
            is_writable: write,
        };
        let mut victim = None;
        match self.llc.get(line) {
            Some(copies) if write => {
                std::mem::replace(copies, only_this).invalidate(&mut self.l1s, line);
            }
            Some(copies) => {
                copies.write_protect(&mut self.l1s, line);
                copies.cores |= only_this.cores;
            }
            None => victim = self.llc.insert(line, only_this),
        }
        if let Some((line, copies)) = victim {
            copies.invalidate(&mut self.l1s, line);
        }
        self.l1s[core].insert(line, entry);
        victim.map(|(line, _)| line)
    }

    pub fn invalidate(&mut self, line: Line) {
        if let Some(copies) = self.llc.remove(line) {
            copies.invalidate(&mut self.l1s, line);
        }
    }

    pub fn write_protect(&mut self, line: Line) {
        if let Some(copies) = self.llc.peek(line) {
            copies.write_protect(&mut self.l1s, line);
        }
    }
}
