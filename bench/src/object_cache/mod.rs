//! The `object-cache` suite. It runs in this process, and boots no pod.

mod cluster;
mod trace;
mod workload;

use std::path::{Path, PathBuf};
use std::time::Duration;

use cluster::{Cluster, Outcome, Plan, Shape};
use cxlpod_object_cache::{Link, Strategy};
use cxlpod_vmm::Stop;
use trace::Trace;
pub use trace::TraceError;
use workload::Synthetic;

use crate::report::Key;
use crate::{Error, Result, Results, Suite, System};

pub(crate) const STRATEGIES: [Strategy; 4] = [
    Strategy::Adaptive,
    Strategy::Always,
    Strategy::Manager,
    Strategy::Uncached,
];

/// How the names of the cases from Twitter's statistics start, and of those that mostly write.
pub(crate) const TWITTER: &str = "synthetic cluster";
pub(crate) const WRITE_HEAVY: &str = "write-heavy";
pub(crate) const TRACE: &str = "trace";

const PAPER: Shape = (8, 16);
/// One of each kind: read-mostly, write-heavy, mixed, and with large objects.
const QUICK_CLUSTERS: [u32; 4] = [4, 12, 25, 35];

enum Load {
    Synthetic(Synthetic),
    Trace(Trace),
}

struct Case {
    name: String,
    load: Load,
    shape: Shape,
    /// None for real threads.
    link: Option<Link>,
    strategies: &'static [Strategy],
    plan: Plan,
}

impl Case {
    fn new(name: String, workload: Synthetic, shape: Shape) -> Self {
        Self {
            name,
            load: Load::Synthetic(workload),
            shape,
            link: Some(Link::RDMA),
            strategies: &STRATEGIES,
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

    /// The paper's default, to whose baselines the link model was fitted.
    fn fit(nodes: usize) -> Self {
        let workload = Synthetic {
            objects: 1_000_000,
            ..Synthetic::MICRO
        };
        let mut case = Self::micro("a million objects", workload, (nodes, 16));
        (case.plan.known, case.plan.warm_up) = (0, 1_000_000);
        case.strategies = &STRATEGIES[2..];
        case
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
                is_mixed: true,
                ..Synthetic::MICRO
            };
            cases.extend([16, 32, 64].map(|nodes| micro((nodes, 16))));
            cases.push(Self::micro("half read-only", mixed, PAPER));
            cases.push(Self {
                link: Some(Link::CXL),
                ..Self::micro("micro on CXL", Synthetic::MICRO, PAPER)
            });
            cases.extend([3, 8].map(Self::fit));
        }
        for (number, workload) in Synthetic::twitter() {
            let name = match workload.read_ratio {
                ..=0.5 => format!("{TWITTER} {number}, {WRITE_HEAVY}"),
                _ => format!("{TWITTER} {number}"),
            };
            if !quick || QUICK_CLUSTERS.contains(&number) {
                cases.push(Self::new(name, workload, PAPER));
            }
        }
        if quick {
            cases.iter_mut().for_each(|case| case.plan.warm_up /= 4);
        }
        cases
    }

    fn replay(path: &Path, quick: bool) -> Result<Self> {
        let most = if quick { 100_000 } else { 1_000_000 };
        let trace = Trace::open(path, most).map_err(|fault| Error::Trace {
            path: path.to_owned(),
            fault,
        })?;
        let requests = trace.requests.len() as u64;
        let part = if trace.is_cut { "first" } else { "all" };
        Ok(Self {
            name: format!("{TRACE}, {part} {requests} requests"),
            load: Load::Trace(trace),
            shape: PAPER,
            link: Some(Link::RDMA),
            strategies: &STRATEGIES,
            plan: Plan {
                known: 0,
                warm_up: 0,
                requests,
                time: Duration::MAX,
            },
        })
    }

    fn measure(&self, strategy: Strategy, seed: u64) -> Result<Outcome> {
        let cluster = |sizes: &[usize]| Cluster::new(strategy, self.link, self.shape, sizes);
        match (&self.load, self.link) {
            (Load::Synthetic(it), None) => cluster(&it.sizes())?.run(self.plan, it.requests(seed)),
            (Load::Synthetic(it), _) => {
                cluster(&it.sizes())?.simulate(self.plan, it.requests(seed))
            }
            (Load::Trace(it), _) => {
                cluster(&it.sizes)?.simulate(self.plan, it.requests.clone().into_iter())
            }
        }
    }

    fn record(&self, strategy: Strategy, outcome: Outcome, results: &mut Results) {
        let Outcome {
            requests,
            time,
            counts,
        } = outcome;
        if time.is_zero() {
            return results.skip(self.name.clone(), "it is too short to time".into());
        }
        let each = |count: u64| count as f64 / requests as f64;
        for (metric, unit, value) in [
            ("rate", "Mops", requests as f64 / time.as_secs_f64() / 1e6),
            ("hits", "a request", each(counts.hits)),
            (
                "remote operations",
                "a request",
                each(counts.remote_operations()),
            ),
            ("bytes", "a request", each(counts.bytes)),
            ("invalidations", "a request", each(counts.invalidations)),
        ] {
            let key = Key {
                suite: Suite::ObjectCache,
                case: self.name.clone(),
                system: System::Objects(strategy),
                metric,
                modelled: self.link.is_some(),
            };
            results.record(key, unit, value);
        }
    }
}

/// A run of the `object-cache` suite that is ready to start.
pub struct ObjectCacheBench {
    cases: Vec<Case>,
    repeats: usize,
}

impl ObjectCacheBench {
    /// Reads the trace, if there is one. It then takes the place of the built-in workloads.
    pub fn prepare(trace: Option<PathBuf>, quick: bool, repeats: usize) -> Result<Self> {
        let cases = match trace {
            Some(path) => vec![Case::replay(&path, quick)?],
            None => Case::built_in(quick),
        };
        Ok(Self { cases, repeats })
    }

    /// Measures, with progress on stderr. If it fails, `results` has what it had measured by then.
    pub fn run(&self, results: &mut Results, stop: &Stop) -> Result<()> {
        results.without_accelerator();
        for (done, case) in self.cases.iter().enumerate() {
            eprintln!(
                "cxlpod: {} of {}: {}",
                done + 1,
                self.cases.len(),
                case.name
            );
            for seed in 0..self.repeats as u64 {
                for &strategy in case.strategies {
                    stop.check()?;
                    case.record(strategy, case.measure(strategy, seed)?, results);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_is_replayed_on_each_system_and_marked_as_modelled() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let lines = (0..8000).map(|n| format!("0,key{},4,996,1,get,0\n", n % 10));
        std::fs::write(&file, lines.collect::<String>()).unwrap();
        let bench = ObjectCacheBench::prepare(Some(file.path().into()), true, 1).unwrap();
        let mut results = Results::default();
        bench.run(&mut results, &Stop::default()).unwrap();

        let json = serde_json::to_value(&results).unwrap();
        let rows = json["rows"].as_array().unwrap();
        assert!(rows.iter().all(|row| row["modelled"] == true));
        let bytes = |system: &str| {
            let mut rows = rows.iter().filter(|row| row["metric"] == "bytes");
            rows.find(|row| row["system"] == system).unwrap()["values"][0].as_f64()
        };
        assert_eq!(bytes("uncached"), Some(1000.0));
        assert!(bytes("adaptive") < Some(100.0));
        assert!(
            results
                .to_string()
                .contains("Trace, modelled, against manager")
        );
    }
}
