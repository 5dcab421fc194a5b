//! Replaying a trace of any length in bounded memory: part by part, each on a new cluster.

use std::path::Path;
use std::time::Duration;

use cxlpod_object_cache::Link;
use cxlpod_vmm::Stop;
use cxlpod_vmm::stdio::say;

use super::cluster::{Cluster, Outcome, Plan};
use super::trace::{Part, Trace};
use super::{PAPER, STRATEGIES, TRACE, record};
use crate::error::{Error, Result};
use crate::results::Results;

const REQUESTS_A_PART: usize = 1_000_000;
const QUICK_REQUESTS: usize = 100_000;

/// Of the parts that every strategy has finished.
#[derive(Default)]
struct Totals {
    requests: usize,
    outcomes: [Outcome; STRATEGIES.len()],
}

pub fn run(path: &Path, quick: bool, results: &mut Results, stop: &Stop) -> Result<()> {
    let mut totals = Totals::default();
    let replayed = totals.replay(path, quick, stop);
    if totals.requests > 0 {
        let case = format!("{TRACE}, {} requests", totals.requests);
        for (strategy, outcome) in STRATEGIES.into_iter().zip(totals.outcomes) {
            record(&case, strategy, true, outcome, results);
        }
    }
    replayed
}

impl Totals {
    fn replay(&mut self, path: &Path, quick: bool, stop: &Stop) -> Result<()> {
        let bad = |fault| Error::Trace {
            path: path.to_owned(),
            fault,
        };
        let mut trace = Trace::open(path).map_err(bad)?;
        let most = match quick {
            true => QUICK_REQUESTS,
            false => REQUESTS_A_PART,
        };
        while let Some(part) = trace.next_part(most).map_err(bad)? {
            let (first, last) = (self.requests + 1, self.requests + part.requests.len());
            say(format_args!("requests {first} to {last}"));
            self.add(&part, stop)?;
            if quick {
                break;
            }
        }
        Ok(())
    }

    fn add(&mut self, part: &Part, stop: &Stop) -> Result<()> {
        let plan = Plan {
            known: 0,
            warm_up: 0,
            requests: part.requests.len() as u64,
            time: Duration::MAX,
        };
        let mut outcomes = self.outcomes;
        for (strategy, sum) in STRATEGIES.into_iter().zip(&mut outcomes) {
            stop.check()?;
            let cluster = Cluster::new(strategy, Some(Link::RDMA), PAPER, &part.sizes)?;
            let outcome = cluster.simulate(plan, part.requests.clone().into_iter())?;
            sum.requests += outcome.requests;
            sum.time += outcome.time;
            sum.counts = sum.counts + outcome.counts;
        }
        self.outcomes = outcomes;
        self.requests += part.requests.len();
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
        let mut results = Results::default();
        run(file.path(), false, &mut results, &Stop::default()).unwrap();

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
