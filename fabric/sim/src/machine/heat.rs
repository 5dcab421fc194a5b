//! What each host's kernel knows of its own misses, and the pages that it wants for that.
//!
//! The paper does not give its baselines' rules, so these are approximations of them.

use std::cmp::Reverse;
use std::collections::TryReserveError;

use crate::{Config, Scheme};

/// Counts are halved after this many intervals.
const COOLING: u64 = 8;

#[derive(Clone, Copy, Default)]
struct Use {
    /// As of `interval`.
    count: u32,
    /// That of the last miss. The first is 1.
    interval: u64,
    /// There was a miss in the interval before that, too.
    is_repeated: bool,
    /// The last miss's place among all.
    order: u64,
}

pub struct Heat {
    scheme: Scheme,
    hosts: usize,
    threshold: u32,
    /// For each page, every host's.
    uses: Vec<Use>,
    /// The hosts and pages of this interval's misses, in the order of the first of each.
    touched: Vec<(u8, u32)>,
    interval: u64,
    misses: u64,
}

impl Heat {
    /// `None` unless the kernel migrates under `scheme`.
    pub fn new(scheme: Scheme, config: &Config) -> Option<Self> {
        use Scheme::{Hemem, Memtis, Nomad, OsSkew};
        matches!(scheme, Nomad | Memtis | Hemem | OsSkew).then(|| Self {
            scheme,
            hosts: config.hosts,
            threshold: config.threshold.get().into(),
            uses: Vec::new(),
            touched: Vec::new(),
            interval: 1,
            misses: 0,
        })
    }

    pub fn bytes_per_page(&self) -> usize {
        self.hosts * size_of::<Use>()
    }

    pub fn reserve(&mut self, pages: usize) -> Result<(), TryReserveError> {
        self.uses.try_reserve_exact(pages * self.hosts)
    }

    pub fn add_page(&mut self) {
        self.uses
            .resize(self.uses.len() + self.hosts, Use::default());
    }

    fn place(&self, host: u8, page: u32) -> usize {
        page as usize * self.hosts + usize::from(host)
    }

    fn cooled(&self, usage: Use) -> u32 {
        let halvings = self.interval / COOLING - usage.interval / COOLING;
        usage.count.unbounded_shr(halvings.min(32) as u32)
    }

    pub fn record(&mut self, host: u8, page: u32) {
        let place = self.place(host, page);
        let mut usage = self.uses[place];
        if usage.interval != self.interval {
            usage.count = self.cooled(usage);
            usage.is_repeated = usage.interval != 0 && usage.interval + 1 == self.interval;
            usage.interval = self.interval;
            self.touched.push((host, page));
        }
        self.misses += 1;
        (usage.count, usage.order) = (usage.count.saturating_add(1), self.misses);
        self.uses[place] = usage;
    }

    /// How much `host` wants the page: by recency for Nomad, and otherwise by frequency.
    pub fn of(&self, host: u8, page: u32) -> u64 {
        let usage = self.uses[self.place(host, page)];
        match self.scheme {
            Scheme::Nomad => usage.order,
            _ => self.cooled(usage).into(),
        }
    }

    /// Ends the interval. Returns each host with the pages that it would take, the best first.
    pub fn wishes(&mut self) -> Vec<(u8, u32)> {
        let mut wishes = std::mem::take(&mut self.touched);
        wishes.retain(|&(host, page)| {
            let usage = self.uses[self.place(host, page)];
            match self.scheme {
                Scheme::Nomad => usage.is_repeated,
                Scheme::Hemem => usage.count >= self.threshold,
                _ => true,
            }
        });
        // HeMem keeps its hot pages in a queue.
        if self.scheme != Scheme::Hemem {
            wishes.sort_by_cached_key(|&(host, page)| Reverse(self.of(host, page)));
        }
        self.interval += 1;
        wishes
    }
}
