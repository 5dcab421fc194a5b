//! Small parallel programs that record their accesses to shared data.

mod centrality;
mod graph;
mod memory;
mod oltp;
mod pagerank;
mod paths;
mod rounds;
mod triangles;
mod xsbench;
mod ycsb;

use std::fmt;

use fastrand::Rng;

use crate::hardware::Distance;
use crate::run::simulate_dependent;
use crate::{Access, Config, Error, Outcome, Result, Scheme};
use memory::{Heap, Thread};
use paths::{Goal, Paths};
use rounds::Rounds;

/// How many times as large as all the caches a workload's data is, at least.
const FOOTPRINT_RATIO: u64 = 10;
const MIN_FOOTPRINT: u64 = 1 << 20;
const MAX_FOOTPRINT: u64 = 512 << 20;
/// A run's length, in accesses for each byte of cache. Triangle counting, which misses least, needs
/// this many to span 20 intervals.
const LENGTH_RATIO: u64 = 32;

/// A program with one thread on each core.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Workload {
    /// PageRank on a Kronecker graph.
    PageRank,
    /// Breadth-first search.
    Bfs,
    /// Shortest paths from one source.
    Sssp,
    /// Connected components.
    Cc,
    /// Betweenness centrality.
    Bc,
    /// Triangle counting.
    Tc,
    /// Lookups of neutron cross-sections.
    Xsbench,
    /// A key-value store, with four reads for each write.
    Ycsb,
    /// Orders and payments, with a warehouse for each thread.
    Oltp,
}

trait Program {
    /// Does a thread's next piece of work, or nothing while it waits for the others.
    fn step(&mut self, thread: &mut Thread);
}

impl Workload {
    /// The graph algorithms come first.
    pub const ALL: &[Self] = &[
        Self::PageRank,
        Self::Bfs,
        Self::Sssp,
        Self::Cc,
        Self::Bc,
        Self::Tc,
        Self::Xsbench,
        Self::Ycsb,
        Self::Oltp,
    ];

    /// How many accesses make a run on this machine.
    pub fn length(config: &Config) -> u64 {
        config.cache_bytes() * LENGTH_RATIO
    }

    /// Its accesses, without end, to data ten times as large as the machine's caches. The threads
    /// take turns.
    pub fn accesses(
        self,
        config: &Config,
        seed: u64,
    ) -> Result<impl Iterator<Item = Access> + use<>> {
        Ok(self.record(config, seed)?.map(|(access, _)| access))
    }

    /// Runs `length` of its accesses on each machine, after the first one's warm-up and with data
    /// for that one's caches. An access waits for the load that gives it its address.
    pub fn simulate(
        self,
        machines: &[(Scheme, Config)],
        seed: u64,
        length: u64,
    ) -> Result<Vec<Outcome>> {
        let Some((_, config)) = machines.first() else {
            return Ok(Vec::new());
        };
        let count = config.warm_up.saturating_add(length) as usize;
        simulate_dependent(machines, self.record(config, seed)?.take(count).map(Ok))
    }

    fn record(
        self,
        config: &Config,
        seed: u64,
    ) -> Result<impl Iterator<Item = (Access, Distance)> + use<>> {
        config.check()?;
        let bytes = (config.cache_bytes() * FOOTPRINT_RATIO).max(MIN_FOOTPRINT);
        if bytes > MAX_FOOTPRINT {
            return Err(Error::Config(format!(
                "with these caches a workload has {}M of data, and the limit is {}M",
                bytes >> 20,
                MAX_FOOTPRINT >> 20
            )));
        }
        let (count, cores) = (config.hosts * config.cores, config.cores);
        let mut program = self.program(bytes as usize, count, Rng::with_seed(seed));
        let mut threads: Vec<_> = (0..count)
            .map(|number| Thread::new(number, cores))
            .collect();
        let turns = (0..count).cycle();
        Ok(turns.filter_map(move |number| {
            let thread = &mut threads[number];
            if thread.recorded.is_empty() {
                program.step(thread);
            }
            thread.recorded.pop_front()
        }))
    }

    fn program(self, bytes: usize, threads: usize, random: Rng) -> Box<dyn Program> {
        let heap = &mut Heap::default();
        let paths = |goal| move |heap: &mut Heap, graph: &_| Paths::new(heap, graph, goal);
        match self {
            Self::PageRank => {
                Box::new(Rounds::new(bytes, threads, random, pagerank::PageRank::new))
            }
            Self::Bfs => Box::new(Rounds::new(bytes, threads, random, paths(Goal::Hops))),
            Self::Sssp => Box::new(Rounds::new(bytes, threads, random, paths(Goal::Distance))),
            Self::Cc => Box::new(Rounds::new(bytes, threads, random, paths(Goal::Component))),
            Self::Bc => Box::new(Rounds::new(
                bytes,
                threads,
                random,
                centrality::Centrality::new,
            )),
            Self::Tc => Box::new(Rounds::new(
                bytes,
                threads,
                random,
                triangles::Triangles::new,
            )),
            Self::Xsbench => Box::new(xsbench::CrossSections::new(heap, bytes, random)),
            Self::Ycsb => Box::new(ycsb::Store::new(heap, bytes, random)),
            Self::Oltp => Box::new(oltp::Database::new(heap, bytes, threads, random)),
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::PageRank => "pagerank",
            Self::Bfs => "bfs",
            Self::Sssp => "sssp",
            Self::Cc => "cc",
            Self::Bc => "bc",
            Self::Tc => "tc",
            Self::Xsbench => "xsbench",
            Self::Ycsb => "ycsb",
            Self::Oltp => "oltp",
        })
    }
}
