//! The study as tables of text, for the terminal and the page alike.

use std::fmt;

use cxlpod_sim::Scheme;

use super::{Case, Study, harmful, local_hits, percent};
use crate::report::table::columns;

/// The first line has the headings.
pub type Table = Vec<Vec<String>>;

/// The paper's speed-up, share of the ideal's speed, local hits and harmful migrations.
fn paper(scheme: Scheme) -> [&'static str; 4] {
    match scheme {
        Scheme::Nomad => ["marginal", "", "26.5%", "34%"],
        Scheme::Memtis => ["marginal", "", "31.0%", "29%"],
        Scheme::Hemem => ["marginal", "", "28.1%", ""],
        Scheme::OsSkew => ["1.32×", "", "", ""],
        Scheme::HwStatic => ["1.16×", "", "21.6%", ""],
        Scheme::Pipm => ["1.86×", "0.73×", "56.1%", ""],
        _ => [""; 4],
    }
}

fn times(ratio: Option<f64>) -> String {
    ratio
        .map(|ratio| format!("{ratio:.2}×"))
        .unwrap_or_default()
}

fn line<const N: usize>(cells: [&dyn ToString; N]) -> Vec<String> {
    cells.map(ToString::to_string).into()
}

impl Study {
    pub(super) fn tables(&self) -> Vec<Table> {
        let cases = self.cases.iter().map(|case| self.counts(case));
        cases
            .chain((self.cases.len() > 1).then(|| self.means()))
            .collect()
    }

    fn counts(&self, case: &Case) -> Table {
        let headings = [
            &case.name,
            "cycles",
            "speed-up",
            "local hits",
            "inter-host",
            "lines moved",
            "migrations",
            "harmful",
            "revoked",
            "link MB",
            "held",
        ];
        let mut table = vec![headings.map(String::from).into()];
        for (run, (scheme, outcome)) in self.schemes.iter().zip(&case.outcomes).enumerate() {
            table.push(line([
                scheme,
                &outcome.cycles,
                &times(self.speed_over(Scheme::Native, case, run)),
                &format!("{:.1}%", local_hits(outcome)),
                &outcome.inter_host_accesses,
                &outcome.migrated_lines,
                &outcome.migrations,
                &format!("{:.0}%", harmful(outcome)),
                &outcome.revocations,
                &format!("{:.1}", outcome.link_bytes as f64 / 1e6),
                &format!("{:.0}%", percent(outcome.peak_local_pages, outcome.pages)),
            ]));
        }
        table
    }

    /// Geometric for ratios, and arithmetic for shares.
    fn means(&self) -> Table {
        let headings = [
            "means",
            "speed-up",
            "paper",
            "of ideal",
            "paper",
            "local hits",
            "paper",
            "harmful",
            "paper",
        ];
        let mut table = vec![headings.map(String::from).into()];
        let count = self.cases.len() as f64;
        for (run, scheme) in self.schemes.iter().enumerate() {
            let ratio = |baseline| {
                let ratios = self
                    .cases
                    .iter()
                    .map(|case| self.speed_over(baseline, case, run));
                times(
                    ratios
                        .product::<Option<f64>>()
                        .map(|all| all.powf(count.recip())),
                )
            };
            let [local, harmful] = [local_hits, harmful].map(|share| {
                let shares = self.cases.iter().map(|case| share(&case.outcomes[run]));
                format!("{:.1}%", shares.sum::<f64>() / count)
            });
            let ours = [ratio(Scheme::Native), ratio(Scheme::Ideal), local, harmful];
            let pairs = ours.into_iter().zip(paper(*scheme));
            let cells = pairs.flat_map(|(ours, theirs)| [ours, theirs.into()]);
            table.push([scheme.to_string()].into_iter().chain(cells).collect());
        }
        table
    }
}

impl fmt::Display for Study {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Simulated: {}.", self.config)?;
        self.tables().iter().try_for_each(|table| columns(f, table))
    }
}
