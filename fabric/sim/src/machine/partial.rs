//! PIPM's own hardware: the vote, revocation, and the caches of the two remapping tables.

use cxlpod_migration::Verdict;

use super::{Machine, Source, lines_of};
use crate::hardware::{
    Cache, Cycles, DIRECTORY_LATENCY, Dram, GLOBAL_ENTRY_BYTES, LOCAL_ENTRY_BYTES, TABLE_CACHE_WAYS,
};
use crate::{Config, Scheme};

const GLOBAL_LATENCY: Cycles = 4;
const LOCAL_LATENCY: Cycles = 8;

pub struct TableCaches {
    global: Cache,
    /// One for each host. It also remembers that a page has no entry.
    local: Vec<Cache>,
}

impl TableCaches {
    pub fn new(config: &Config) -> Self {
        let cache = |entries| Cache::new(entries, TABLE_CACHE_WAYS);
        let local = |_| cache(config.local_cache_bytes / LOCAL_ENTRY_BYTES);
        Self {
            global: cache(config.global_cache_bytes / GLOBAL_ENTRY_BYTES),
            local: (0..config.hosts).map(local).collect(),
        }
    }
}

impl Machine {
    /// Returns when `host` knows the page's frame.
    pub(super) fn look_up_local(&mut self, host: u8, page: u32, at: Cycles) -> Cycles {
        let Some(tables) = &mut self.tables else {
            return at;
        };
        let at = at + LOCAL_LATENCY;
        if tables.local[usize::from(host)].fetch(page) {
            return at;
        }
        let root = self.interconnect.dram(Dram::Host(host), page, at);
        self.interconnect.dram(Dram::Host(host), page, root)
    }

    /// Returns when the device knows the page's entry.
    pub(super) fn look_up_global(&mut self, page: u32, at: Cycles) -> Cycles {
        let Some(tables) = &mut self.tables else {
            return at;
        };
        let at = at + GLOBAL_LATENCY;
        if tables.global.fetch(page) {
            return at;
        }
        self.interconnect.dram(Dram::Pool, page, at)
    }

    /// Counts a miss in the LLC. Nothing waits for this.
    pub(super) fn vote(&mut self, host: u8, page: u32, source: Source, at: Cycles) {
        if !matches!(self.scheme, Scheme::Pipm | Scheme::OsSkew) {
            return;
        }
        let entry = &mut self.pages[page as usize];
        let home = entry.home;
        // The home keeps the counter, and never hears of a miss that others serve.
        if home.is_some_and(|home| home != host) && source != Source::Home {
            return;
        }
        let verdict = entry.vote.cast(host, self.config.threshold);
        // The kernel looks at the winner when the interval ends.
        if self.scheme == Scheme::OsSkew {
            return;
        }
        if home.is_none() {
            let at = self.interconnect.up(host, false, at) + DIRECTORY_LATENCY;
            self.look_up_global(page, at);
        }
        match (verdict, home) {
            (Some(Verdict::Won), _) if !self.take_frame(page, host) => {
                self.pages[page as usize].vote.reset();
            }
            (Some(Verdict::Revoked), Some(home)) => self.revoke(page, home, at),
            _ => {}
        }
    }

    fn revoke(&mut self, page: u32, home: u8, at: Cycles) {
        // With no home, no line migrates while the others return.
        self.free_frame(page, home);
        for line in lines_of(page) {
            if self.state(home, line).is_migrated() {
                self.give_back(home, line, at);
            }
        }
    }
}
