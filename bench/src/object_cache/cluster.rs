//! The paper's microbenchmark on nodes that share a pool, in virtual time or on real threads.
//!
//! A read fetches its object and checks the versions at both ends. A write takes the object's
//! lock, reads, writes and unlocks. A read of anything older than a finished write is an error.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use cxlpod_object_cache::{Client, Counts, Layout, Link, Options, Pool, Simulation, Strategy};

use super::workload::Request;
use crate::error::{Error, Result};

const LOCK_BYTES: u64 = 8;
const CACHE_BYTES: usize = 256 << 20;
const MOST_ENTRIES: usize = 1 << 20;

/// How many nodes, and how many clients on each.
pub type Shape = (usize, usize);

#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub requests: u64,
    pub time: Duration,
    pub counts: Counts,
}

struct Object {
    /// Of its lock, which it follows.
    address: u64,
    size: usize,
    /// That of the last write that has finished.
    version: AtomicU64,
}

struct Worker {
    client: Client,
    objects: Arc<[Object]>,
    buffer: Vec<u8>,
}

impl Worker {
    fn read(&mut self, number: u32) -> Result<u64> {
        let object = &self.objects[number as usize];
        let oldest = object.version.load(SeqCst);
        self.buffer.resize(object.size, 0);
        while {
            self.client
                .read(object.address + LOCK_BYTES, &mut self.buffer)?;
            self.buffer.first_chunk::<8>() != self.buffer.last_chunk()
        } {
            thread::yield_now();
        }
        let version = u64::from_ne_bytes(self.buffer.as_chunks().0[0]);
        let stale = || Error::Workload(format!("a read of object {number} was stale"));
        (version >= oldest).then_some(version).ok_or_else(stale)
    }

    /// Returns what it cost.
    fn serve(&mut self, Request { object, is_write }: Request) -> Result<Counts> {
        let (before, address) = (self.client.counts(), self.objects[object as usize].address);
        if is_write {
            self.client.lock(address)?;
        }
        let next = self.read(object)? + 1;
        if is_write {
            self.buffer.as_chunks_mut().0.fill(next.to_ne_bytes());
            self.client.write(address + LOCK_BYTES, &self.buffer)?;
            self.objects[object as usize].version.store(next, SeqCst);
            self.client.unlock(address)?;
        }
        Ok(self.client.counts() - before)
    }
}

pub struct Cluster {
    /// The first of them are one from each node.
    workers: Vec<Worker>,
    nodes: usize,
}

impl Cluster {
    pub fn new(
        strategy: Strategy,
        link: Option<Link>,
        shape: Shape,
        sizes: &[usize],
    ) -> Result<Self> {
        let mut layout = Layout::new(0);
        let place = |&size| {
            let address = layout.data_bytes;
            layout.data_bytes += LOCK_BYTES + size as u64;
            Object {
                address,
                size,
                version: AtomicU64::new(0),
            }
        };
        let objects: Arc<[_]> = sizes.iter().map(place).collect();
        (layout.nodes, layout.strategy) = (shape.0, strategy);
        layout.entries = (2 * sizes.len()).clamp(1024, MOST_ENTRIES);
        let (pool, mut options) = (Pool::anonymous(&layout)?, Options::default());
        (options.link, options.cache_bytes) = (link, CACHE_BYTES);
        let nodes = (0..shape.0).map(|_| pool.join(&options));
        let nodes = nodes.collect::<Result<Vec<_>, _>>()?;
        let workers = nodes.iter().cycle().take(shape.0 * shape.1).map(|node| {
            Ok(Worker {
                client: node.client()?,
                objects: objects.clone(),
                buffer: Vec::new(),
            })
        });
        Ok(Self {
            workers: workers.collect::<Result<_>>()?,
            nodes: shape.0,
        })
    }

    /// Has each node read the `known` first objects, and then the clients take `requests` in turn.
    fn warm_up(&mut self, known: u32, requests: impl Iterator<Item = Request>) -> Result<()> {
        for worker in &mut self.workers[..self.nodes] {
            (0..known).try_for_each(|object| worker.read(object).map(drop))?;
        }
        let mut turns = (0..self.workers.len()).cycle().zip(requests);
        turns.try_for_each(|(turn, request)| self.workers[turn].serve(request).map(drop))
    }

    /// Each client takes the next request when it is done with its last.
    pub fn simulate(
        mut self,
        plan: Plan,
        requests: impl Iterator<Item = Request> + 'static,
    ) -> Result<Outcome> {
        let run = Rc::new(Run {
            requests: RefCell::new(requests),
            failure: Cell::new(None),
            start: Cell::new(Duration::ZERO),
            served: Cell::new(0),
            outcome: Cell::default(),
        });
        let mut simulation = Simulation::default();
        let (ours, workers) = (run.clone(), Rc::new(Cell::new(Vec::new())));
        let warmed = workers.clone();
        simulation.spawn(move || {
            let mut requests = ours.requests.borrow_mut();
            ours.note(self.warm_up(plan.known, requests.by_ref().take(plan.warm_up)));
            ours.start.set(now());
            warmed.set(self.workers);
        });
        simulation.run();
        let began = run.start.get();
        for mut worker in workers.take() {
            let run = run.clone();
            simulation.spawn(move || run.note(run.work(&mut worker, plan, began)));
        }
        simulation.run();
        run.failure.take().map_or(Ok(run.outcome.get()), Err)
    }

    /// A thread for each client, with an equal share of the requests.
    pub fn run(
        mut self,
        plan: Plan,
        mut requests: impl Iterator<Item = Request>,
    ) -> Result<Outcome> {
        self.warm_up(plan.known, requests.by_ref().take(plan.warm_up))?;
        let requests: Vec<_> = requests.take(plan.requests as usize).collect();
        let shares = requests.chunks(requests.len().div_ceil(self.workers.len()));
        let started = Instant::now();
        let counts = thread::scope(|scope| {
            let threads = self.workers.iter_mut().zip(shares).map(|(worker, share)| {
                scope.spawn(|| total(share.iter().map(|&request| worker.serve(request))))
            });
            let threads: Vec<_> = threads.collect();
            total(
                threads
                    .into_iter()
                    .map(|it| it.join().expect("a client panicked")),
            )
        })?;
        Ok(Outcome {
            requests: requests.len() as u64,
            time: started.elapsed(),
            counts,
        })
    }
}

fn total(mut counts: impl Iterator<Item = Result<Counts>>) -> Result<Counts> {
    counts.try_fold(Counts::default(), |sum, next| Ok(sum + next?))
}

fn now() -> Duration {
    Simulation::now().expect("only tasks ask for the time")
}

/// How long a run is.
#[derive(Clone, Copy)]
pub struct Plan {
    /// The objects that every node has met before.
    pub known: u32,
    /// The requests that come first, one at a time.
    pub warm_up: usize,
    /// The most requests after those, and the most virtual time. A simulation measures from a
    /// quarter of either to the end of either.
    pub requests: u64,
    pub time: Duration,
}

/// What the tasks of one simulation share.
struct Run<I> {
    requests: RefCell<I>,
    failure: Cell<Option<Error>>,
    /// When the last request that is not measured ended.
    start: Cell<Duration>,
    served: Cell<u64>,
    outcome: Cell<Outcome>,
}

impl<I: Iterator<Item = Request>> Run<I> {
    fn note(&self, result: Result<()>) {
        self.failure.set(self.failure.take().or(result.err()));
    }

    fn next(&self) -> Option<Request> {
        self.requests.borrow_mut().next()
    }

    fn work(&self, worker: &mut Worker, plan: Plan, began: Duration) -> Result<()> {
        while let Some(request) = self.next() {
            let counts = worker.serve(request)?;
            let (served, elapsed) = (self.served.get(), now() - began);
            self.served.set(served + 1);
            if served >= plan.requests || elapsed >= plan.time {
                break;
            } else if served < plan.requests / 4 && elapsed < plan.time / 4 {
                self.start.set(now());
            } else {
                self.outcome.update(|outcome| Outcome {
                    requests: outcome.requests + 1,
                    time: now() - self.start.get(),
                    counts: outcome.counts + counts,
                });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object_cache::workload::Synthetic;

    const WORKLOAD: Synthetic = Synthetic {
        objects: 200,
        ..Synthetic::MICRO
    };
    const PLAN: Plan = Plan {
        known: 200,
        warm_up: 2000,
        requests: 20_000,
        time: Duration::from_secs(1),
    };

    fn simulate(strategy: Strategy, shape: Shape, workload: Synthetic) -> Outcome {
        let cluster = Cluster::new(strategy, Some(Link::RDMA), shape, &workload.sizes());
        cluster
            .unwrap()
            .simulate(PLAN, workload.requests(1))
            .unwrap()
    }

    #[test]
    fn uncached_reads_reach_the_bound_of_latency_and_then_of_bandwidth() {
        let workload = Synthetic {
            read_ratio: 1.0,
            ..WORKLOAD
        };
        let nanos_each = [(1, 1), (8, 16)].map(|shape| {
            let outcome = simulate(Strategy::Uncached, shape, workload);
            outcome.time.as_nanos() / u128::from(outcome.requests)
        });
        assert_eq!(nanos_each, [2082, 82]);
    }

    #[test]
    fn an_object_whose_writers_queue_is_cached_only_if_its_readers_would_fill_the_link() {
        let invalidations_a_write = |size, read_ratio| {
            let workload = Synthetic {
                objects: 1,
                size,
                read_ratio,
                ..WORKLOAD
            };
            let cluster = Cluster::new(Strategy::Adaptive, Some(Link::RDMA), (4, 8), &[size]);
            let plan = Plan { known: 1, ..PLAN };
            let outcome = cluster.unwrap().simulate(plan, workload.requests(1));
            let counts = outcome.unwrap().counts;
            counts.invalidations / counts.writes
        };
        assert_eq!(invalidations_a_write(64, 0.95), 0);
        assert!(invalidations_a_write(16_384, 0.98) >= 2);
    }

    #[test]
    fn a_simulation_repeats_itself_and_broadcasts_as_real_threads_do() {
        let [first, again] = [(); 2].map(|()| simulate(Strategy::Always, (4, 1), WORKLOAD));
        assert_eq!((first.time, first.counts), (again.time, again.counts));
        let cluster = Cluster::new(Strategy::Always, None, (4, 1), &WORKLOAD.sizes());
        let real = cluster.unwrap().run(PLAN, WORKLOAD.requests(1)).unwrap();
        for Outcome { counts, .. } in [first, real] {
            assert!(counts.writes > 500 && counts.hits > counts.misses);
            assert_eq!(
                [counts.peer_lookups, counts.invalidations],
                [3 * counts.writes; 2]
            );
        }
    }
}
