//! The headlines: our ratios, beside the paper's and our targets.

use cxlpod_object_cache::Strategy;

use super::{Key, Repeats, Results, figure};
use crate::object_cache::{EVENLY_WRITTEN, TRACE, TWITTER, WRITE_HEAVY};
use crate::suites::fio::{self, Test};
use crate::suites::programs::{App, OURS, REAL};
use crate::suites::{apps, directory, memory, micro};
use crate::system::System;
use crate::trial::Suite;

/// The unit of every ratio for which more is better.
pub const SPEED: &str = "× as fast";

/// Another for which it is.
pub const SHARE: &str = "% local";

pub struct Ratio {
    pub label: String,
    pub unit: &'static str,
    pub ours: Repeats,
    pub paper: Option<f64>,
    pub target: Option<f64>,
}

impl Ratio {
    pub fn is_met(&self) -> Option<bool> {
        let target = self.target?;
        Some(if [SPEED, SHARE].contains(&self.unit) {
            self.ours.median() >= target
        } else {
            self.ours.median() <= target
        })
    }

    /// Our figure, the paper's, the target and the verdict.
    pub fn cells(&self) -> [String; 4] {
        let space = if self.unit.starts_with(['×', '%']) {
            ""
        } else {
            " "
        };
        let ours = self.ours.summary(&format!("{space}{}", self.unit));
        let [paper, target] =
            [self.paper, self.target].map(|it| it.map(figure).unwrap_or_default());
        let verdict = self.is_met().map(|met| if met { "met" } else { "not met" });
        [ours, paper, target, verdict.unwrap_or_default().to_owned()]
    }
}

const STRONG: System = System::STRONG;
const PER_NODE: System = System::PER_NODE;

pub(super) fn key(suite: Suite, case: impl Into<String>, metric: &'static str) -> Key {
    Key {
        suite,
        case: case.into(),
        system: STRONG,
        metric,
        modelled: false,
    }
}

fn fio_key(test: Test, engine: &str, direction: &str, scenario: &str) -> Key {
    key(
        Suite::Micro,
        test.case(engine, direction, scenario),
        test.metric(),
    )
}

/// Gathers the ratios whose rows a run has.
pub(super) struct Sheet<'a>(&'a Results, Vec<Ratio>);

impl Sheet<'_> {
    pub(super) fn row(&self, key: &Key) -> Option<Repeats> {
        let row = self.0.rows.iter().find(|row| row.key == *key)?;
        Some(row.repeats())
    }

    pub(super) fn ratio(&self, ours: &Key, theirs: &Key) -> Option<Repeats> {
        Some(self.row(ours)?.over(&self.row(theirs)?))
    }

    pub(super) fn speed_up(&self, ours: &Key, peer: System) -> Option<Repeats> {
        let theirs = Key {
            system: peer,
            ..ours.clone()
        };
        self.speed_over(ours, &theirs)
    }

    fn speed_over(&self, ours: &Key, theirs: &Key) -> Option<Repeats> {
        match ours.metric {
            "latency" | "time" => self.ratio(theirs, ours),
            _ => self.ratio(ours, theirs),
        }
    }

    /// A zero stands for no figure from the paper, or no target.
    pub(super) fn add(
        &mut self,
        label: &str,
        unit: &'static str,
        ours: Option<Repeats>,
        beside: [f64; 2],
    ) {
        let [paper, target] = beside.map(|value| (value > 0.0).then_some(value));
        self.1.extend(ours.map(|ours| Ratio {
            label: label.to_owned(),
            unit,
            ours,
            paper,
            target,
        }));
    }

    pub(super) fn against(&mut self, what: &str, ours: &Key, peer: System, beside: [f64; 2]) {
        self.add(
            &format!("{what}, against {peer}"),
            SPEED,
            self.speed_up(ours, peer),
            beside,
        );
    }

    pub(super) fn time_ratio(&mut self, label: &str, [ours, theirs]: [Key; 2], target: f64) {
        let ratio = self.ratio(&ours, &theirs);
        self.add(label, "× the time", ratio, [0.0, target]);
    }

    fn micro(&mut self) {
        use Test::*;
        let own = |case, metric| key(Suite::Micro, case, metric);
        let hits = [micro::PEER_HIT, micro::LOCAL_HIT].map(|case| own(case, "latency"));
        self.time_ratio("CH-R 4 KiB read, against a local hit", hits, 1.05);
        let libaio = |test, direction, scenario| fio_key(test, "libaio", direction, scenario);
        for (what, key, beside) in [
            (
                "CM-R sparse read",
                own(micro::SPARSE, "latency"),
                [2.6, 3.0],
            ),
            ("CM-R dense read", own(micro::DENSE, "latency"), [0.0, 10.0]),
            (
                "CM-R sequential mmap",
                fio_key(Bandwidth, "mmap", "read", "CM-R"),
                [0.0, 5.0],
            ),
            (
                "CM-R sequential read",
                libaio(Bandwidth, "read", "CM-R"),
                [1.3, 0.0],
            ),
            ("CM random read", libaio(Latency, "read", "CM"), [1.0, 1.0]),
            (
                "CM sequential read",
                libaio(Bandwidth, "read", "CM"),
                [0.0, 1.2],
            ),
            (
                "CM sequential write",
                libaio(Bandwidth, "write", "CM"),
                [0.0, 1.0],
            ),
            (
                "Writing a new file",
                own(micro::NEW_FILE, "bandwidth"),
                [0.0, 1.0],
            ),
        ] {
            self.against(what, &key, PER_NODE, beside);
        }
        self.against(
            "CM random read",
            &libaio(Latency, "read", "CM"),
            System::Qemu,
            [0.0, 2.5],
        );
        let rates = ["CH-R", "CM-R"].map(|scenario| libaio(Bandwidth, "read", scenario));
        self.time_ratio("CM-R sequential read, against CH-R", rates, 1.25);

        for (what, key, paper) in [
            ("CM-R sparse", own(micro::SPARSE, "latency"), 2.6),
            ("CM-R sequential", libaio(Bandwidth, "read", "CM-R"), 1.3),
            ("CM random", libaio(Latency, "read", "CM"), 1.0),
        ] {
            let key = Key {
                modelled: true,
                ..key
            };
            let what = format!("{what} read, modelled store");
            self.against(&what, &key, PER_NODE, [paper, 0.0]);
        }

        let first_touch = own(micro::SPARSE, "latency");
        self.against("CM-R sparse read", &first_touch, System::Nfs, [0.0; 2]);

        for (label, case, metric, target) in [
            ("Warm stat", micro::STAT, "time", 1.1),
            ("Warm open", micro::OPEN, "time", 1.1),
            ("Write miss", micro::WRITE_MISS, "latency", 2.0),
            ("Eviction", micro::EVICTION, "latency", 1.5),
        ] {
            let keys = [STRONG, PER_NODE].map(|system| Key {
                system,
                ..own(case, metric)
            });
            self.time_ratio(&format!("{label}, against per-node"), keys, target);
        }
    }

    fn not_polling(&mut self) {
        let own = |case| key(Suite::Micro, case, "latency");
        let libaio = |test, scenario| fio_key(test, "libaio", "read", scenario);
        for (what, usual, peer) in [
            ("CM-R sparse read", own(micro::SPARSE), PER_NODE),
            (
                "CM-R sequential read",
                libaio(Test::Bandwidth, "CM-R"),
                PER_NODE,
            ),
            ("CM random read", libaio(Test::Latency, "CM"), PER_NODE),
            ("CM random read", libaio(Test::Latency, "CM"), System::Qemu),
            (
                "CM sequential read",
                libaio(Test::Bandwidth, "CM"),
                PER_NODE,
            ),
            ("Write miss", own(micro::WRITE_MISS), PER_NODE),
        ] {
            let ours = Key {
                case: micro::not_polling(&usual.case),
                ..usual.clone()
            };
            let theirs = Key {
                system: peer,
                ..usual
            };
            let label = format!("{}, against {peer}", micro::not_polling(what));
            self.add(&label, SPEED, self.speed_over(&ours, &theirs), [0.0; 2]);
        }
    }

    fn relaxed_writes(&mut self) {
        let mut fio = [Vec::new(), Vec::new()];
        for (engine, test) in fio::ENGINES
            .into_iter()
            .flat_map(|engine| fio::TESTS.map(|test| (engine, test)))
        {
            for (scenario, _, is_hit) in fio::SCENARIOS {
                fio[usize::from(is_hit)].push(fio_key(test, engine, "write", scenario));
            }
        }
        let [misses, hits] = fio;
        let in_turns = micro::WRITE_HITS.map(|(case, _)| key(Suite::Micro, case, "time"));
        for (what, keys) in [
            ("miss", misses),
            ("hit", hits),
            ("hit beside tmpfs", in_turns.into()),
        ] {
            let system = System::RELAXED;
            let speed_up = |key| self.speed_up(&Key { system, ..key }, PER_NODE);
            let ratios = Repeats::sorted(keys.into_iter().filter_map(speed_up).collect());
            let worst = ratios.first().cloned();
            for (which, ours, target) in [
                ("Mean", Repeats::geometric_mean(&ratios), 0.0),
                ("Worst", worst, 1.0),
            ] {
                let label = format!("{which} relaxed write {what}, against per-node");
                self.add(&label, SPEED, ours, [0.0, target]);
            }
        }
    }

    /// Geometric means over the apps that ran. Only other people's stand beside the paper's.
    fn apps(&mut self) {
        for (what, nodes, modelled, beside) in [
            ("1 node", 1, false, [0.98, 1.0]),
            ("2 nodes", 2, false, [0.0; 2]),
            ("2 nodes, modelled store", 2, true, [2.5, 0.0]),
            ("4 nodes", 4, false, [0.0; 2]),
            ("4 nodes, modelled store", 4, true, [5.6, 6.0]),
        ] {
            let speed_ups = |sheet: &Self, apps: &[App]| {
                let keys = apps.iter().map(|app| Key {
                    modelled,
                    ..key(Suite::Apps, apps::case(app, nodes), "rate")
                });
                Repeats::sorted(
                    keys.filter_map(|it| sheet.speed_up(&it, PER_NODE))
                        .collect(),
                )
            };
            let (real, ours) = (speed_ups(self, &REAL), speed_ups(self, &OURS));
            let worst = real.first().filter(|_| nodes == 1).cloned();
            for (which, ratio, beside) in [
                ("Apps", Repeats::geometric_mean(&real), beside),
                ("Worst app", worst, [0.0, 1.0]),
                ("Our own programs", Repeats::geometric_mean(&ours), [0.0; 2]),
            ] {
                let label = format!("{which} on {what}, against per-node");
                self.add(&label, SPEED, ratio, beside);
            }
        }
    }

    fn footprint(&mut self) {
        self.against(
            "Boot of 4 nodes",
            &key(Suite::Boot, "4 nodes", "time"),
            System::Qemu,
            [0.0, 4.0],
        );
        let touched = self.row(&key(Suite::Memory, memory::CASE, "memory touched"));
        self.add(
            "Memory when 4 nodes read one file",
            "× the file",
            touched,
            [0.0, 1.15],
        );
        let [small, large] = directory::SIZES.map(|(case, _)| case);
        let bytes = self.row(&key(Suite::Directory, large, "memory"));
        self.add(
            "Directory memory, 32 nodes",
            "bytes a page",
            bytes,
            [14.0, 16.0],
        );
        let times = [large, small].map(|case| key(Suite::Directory, case, "time"));
        self.time_ratio(
            "Directory of 10 million pages, against 1 million",
            times,
            0.0,
        );
    }

    /// The object cache's speed-ups in the cases whose names have `part` in them, the least first.
    fn object_speed_ups(&self, part: &str, peer: Strategy) -> Vec<Repeats> {
        let keys = self.0.rows.iter().map(|row| &row.key);
        let cases = keys
            .filter(|key| key.system == System::Objects(Strategy::Adaptive))
            .filter(|key| key.metric == "rate" && key.case.contains(part))
            .filter_map(|key| self.speed_up(key, System::Objects(peer)));
        Repeats::sorted(cases.collect())
    }

    fn object_cache(&mut self) {
        for (peer, beside_mean, beside_best, least) in [
            (Strategy::Manager, [5.53, 6.0], [10.83, 11.0], 0.0),
            (Strategy::Uncached, [1.85, 2.0], [8.16, 8.5], 0.97),
        ] {
            let against = format!("modelled, against {}", System::Objects(peer));
            for (cases, name) in [(TWITTER, "cluster"), (EVENLY_WRITTEN, EVENLY_WRITTEN)] {
                let all = self.object_speed_ups(cases, peer);
                for (what, ours, beside) in [
                    ("Mean", Repeats::mean(&all), beside_mean),
                    ("Median", all.get(all.len() / 2).cloned(), [0.0; 2]),
                    ("Best", all.last().cloned(), beside_best),
                    ("Worst", all.first().cloned(), [0.0, least]),
                ] {
                    self.add(&format!("{what} {name}, {against}"), SPEED, ours, beside);
                }
            }
            let trace = self.object_speed_ups(TRACE, peer).pop();
            self.add(&format!("Trace, {against}"), SPEED, trace, [0.0; 2]);
        }
        let write_heavy = self.object_speed_ups(WRITE_HEAVY, Strategy::Uncached);
        let worst = write_heavy.into_iter().next();
        let label = "Worst write-heavy, modelled, against uncached";
        self.add(label, SPEED, worst, [0.0, 0.97]);
    }

    fn own(&mut self) {
        let keys = self.0.rows.iter().map(|row| &row.key);
        for key in keys
            .filter(|key| key.suite == Suite::Own && key.metric == "time" && key.system != PER_NODE)
        {
            let store = if key.modelled { ", modelled store" } else { "" };
            self.against(&format!("{}{store}", key.system), key, PER_NODE, [0.0; 2]);
        }
    }
}

impl Results {
    pub(super) fn ratios(&self) -> Vec<Ratio> {
        let mut sheet = Sheet(self, Vec::new());
        sheet.micro();
        sheet.not_polling();
        sheet.relaxed_writes();
        sheet.apps();
        sheet.footprint();
        sheet.streams();
        sheet.migration();
        sheet.cxl();
        sheet.coherence();
        sheet.contention();
        sheet.files();
        sheet.object_cache();
        sheet.own();
        sheet.1
    }
}
