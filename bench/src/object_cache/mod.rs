//! The `object-cache` suite. It runs in this process, and boots no pod.

mod cluster;
mod replay;
mod trace;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use cluster::{Cluster, Outcome, Plan, Shape};
use cxlpod_object_cache::{Link, Strategy};
use cxlpod_vmm::Stop;
use cxlpod_vmm::stdio::say;
use workload::{Synthetic, Writes};

use crate::error::Result;
use crate::results::{Key, Results};
use crate::system::System;
use crate::trial::Suite;

pub(crate) const STRATEGIES: [Strategy; 4] = [
    Strategy::Adaptive,
    Strategy::Always,
    Strategy::Manager,
    Strategy::Uncached,
];

/// How the names of the cases from Twitter's statistics start. Those do not say which objects are
/// written, so each cluster runs with the worst choice for a cache and with the best.
pub(crate) const TWITTER: &str = "synthetic cluster";
pub(crate) const EVENLY_WRITTEN: &str = "evenly written cluster";
pub(crate) const WRITE_HEAVY: &str = "write-heavy";
pub(crate) const TRACE: &str = "trace";

const PAPER: Shape = (8, 16);
/// One of each kind: read-mostly, write-heavy, mixed, and with large objects.
const QUICK_CLUSTERS: [u32; 4] = [4, 12, 25, 35];

struct Case {
    name: String,
    workload: Synthetic,
    shape: Shape,
    /// None for real threads.
    link: Option<Link>,
    plan: Plan,
}

impl Case {
    fn new(name: String, workload: Synthetic, shape: Shape) -> Self {
        Self {
            name,
            workload,
            shape,
            link: Some(Link::RDMA),
            plan: Plan {
                known: workload.objects as u32,
                // Enough for each of 8 nodes to decide on each object, even with no skew.
                warm_up: 800_000,
                requests: 200_000,
                time: Duration::from_millis(40),
            },
        }
    }

    fn micro(what: &str, workload: Synthetic, shape @ (nodes, clients): Shape) -> Self {
        Self::new(format!("{what}, {nodes} × {clients}"), workload, shape)
    }

    fn built_in(quick: bool) -> Vec<Self> {
        let micro = |shape| Self::micro("micro", Synthetic::MICRO, shape);
        let mut cases = vec![
            Self {
                link: None,
                ..micro((4, 1))
            },
            micro((4, 1)),
            micro(PAPER),
        ];
        if !quick {
            let mixed = Synthetic {
                writes: Writes::Half,
                ..Synthetic::MICRO
            };
            // The link model is fitted to the baselines on 3 nodes.
            cases.extend([3, 16, 32, 64].map(|nodes| micro((nodes, 16))));
            cases.push(Self::micro("half read-only", mixed, PAPER));
            cases.push(Self {
                link: Some(Link::CXL),
                ..Self::micro("micro on CXL", Synthetic::MICRO, PAPER)
            });
        }
        for (number, workload) in Synthetic::twitter() {
            let name = match workload.read_ratio {
                ..=0.5 => format!("{TWITTER} {number}, {WRITE_HEAVY}"),
                _ => format!("{TWITTER} {number}"),
            };
            if !quick || QUICK_CLUSTERS.contains(&number) {
                cases.push(Self::new(name, workload, PAPER));
            }
            if !quick {
                let writes = Writes::Even;
                let workload = Synthetic { writes, ..workload };
                cases.push(Self::new(
                    format!("{EVENLY_WRITTEN} {number}"),
                    workload,
                    PAPER,
                ));
            }
        }
        if quick {
            cases.iter_mut().for_each(|case| case.plan.warm_up /= 4);
        }
        cases
    }

    fn measure(&self, strategy: Strategy, seed: u64) -> Result<Outcome> {
        let cluster = Cluster::new(strategy, self.link, self.shape, &self.workload.sizes())?;
        match self.link {
            None => cluster.run(self.plan, self.workload.requests(seed)),
            Some(_) => cluster.simulate(self.plan, self.workload.requests(seed)),
        }
    }
}

fn record(case: &str, strategy: Strategy, modelled: bool, outcome: Outcome, into: &mut Results) {
    let Outcome {
        requests,
        time,
        counts,
    } = outcome;
    if time.is_zero() {
        return into.skip(case.into(), "it is too short to time".into());
    }
    let each = |metric, count: u64| (metric, "a request", count as f64 / requests as f64);
    for (metric, unit, value) in [
        ("rate", "Mops", requests as f64 / time.as_secs_f64() / 1e6),
        each("hits", counts.hits),
        each("remote operations", counts.remote_operations()),
        each("bytes", counts.bytes),
        each("invalidations", counts.invalidations),
    ] {
        let key = Key {
            suite: Suite::ObjectCache,
            case: case.into(),
            system: System::Objects(strategy),
            metric,
            modelled,
        };
        into.record(key, unit, value);
    }
}

/// A run of the `object-cache` suite.
pub struct ObjectCacheBench {
    /// A trace in Twitter's format, which takes the place of the built-in workloads.
    pub trace: Option<PathBuf>,
    /// Only 4 of the clusters, or the start of the trace.
    pub quick: bool,
    /// With how many seeds to run each built-in workload.
    pub repeats: usize,
}

impl ObjectCacheBench {
    /// Measures, with progress on stderr. If it fails, `results` has what it had measured by then.
    pub fn run(&self, results: &mut Results, stop: &Stop) -> Result<()> {
        results.without_accelerator();
        if let Some(path) = &self.trace {
            return replay::run(path, self.quick, results, stop);
        }
        let cases = Case::built_in(self.quick);
        for (done, case) in cases.iter().enumerate() {
            say(format_args!(
                "{} of {}: {}",
                done + 1,
                cases.len(),
                case.name
            ));
            for seed in 0..self.repeats as u64 {
                for strategy in STRATEGIES {
                    stop.check()?;
                    let outcome = case.measure(strategy, seed)?;
                    record(&case.name, strategy, case.link.is_some(), outcome, results);
                }
            }
        }
        Ok(())
    }
}
