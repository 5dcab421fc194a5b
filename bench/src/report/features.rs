//! The headlines of the `stream`, `migration`, `contention`, `files`, `coherence` and `cxl` suites.

use super::ratios::{SHARE, SPEED, Sheet, key};
use super::{Key, Repeats};
use crate::coherence;
use crate::suites::{contention, cxl, files, many_files, migration, stream, stream_cpus};
use crate::system::{System, Variant};
use crate::trial::Suite;

const OFF: System = System::Variant(Variant::NoStreams);

fn under(system: System, key: Key) -> Key {
    Key { system, ..key }
}

impl Sheet<'_> {
    /// The mean speed-up of `system` over the sequential cases.
    fn sequential(&self, system: System, peer: System) -> Option<Repeats> {
        let keys = stream::cases().map(|case| key(Suite::Stream, case.name(), "bandwidth"));
        let ratios = keys.map(|key| self.speed_up(&under(system, key), peer));
        let ratios: Vec<_> = ratios.collect::<Option<_>>()?;
        Repeats::mean(&ratios)
    }

    fn rate_ratio(&mut self, label: &str, [ours, theirs]: [Key; 2], target: f64) {
        self.add(label, SPEED, self.ratio(&ours, &theirs), [0.0, target]);
    }

    pub(super) fn streams(&mut self) {
        for (what, system, peer, beside) in [
            ("Streams", System::STRONG, OFF, [0.0, 1.5]),
            (
                "Tracking alone",
                System::Variant(Variant::Tracking),
                OFF,
                [0.0; 2],
            ),
            (
                "With sweeping",
                System::Variant(Variant::Sweeping),
                OFF,
                [0.0; 2],
            ),
            ("Streams", System::STRONG, System::PER_NODE, [1.44, 2.0]),
        ] {
            let label = format!("{what}, sequential mean, against {peer}");
            self.add(&label, SPEED, self.sequential(system, peer), beside);
        }
        for case in [
            stream_cpus::WRITE,
            stream_cpus::READ,
            stream_cpus::OVERWRITE,
        ] {
            let [tracking, sweeping] = [Variant::Tracking, Variant::Sweeping].map(System::Variant);
            let ours = key(Suite::Stream, case, "bandwidth");
            for peer in [System::PER_NODE, tracking, sweeping] {
                self.against(&format!("Streams, {case}"), &ours, peer, [0.0; 2]);
            }
        }
        let checkpoint = key(Suite::Stream, stream::CHECKPOINT, "time");
        let time = self.speed_up(&checkpoint, OFF).map(|it| it.map(f64::recip));
        self.add(
            "Checkpoint and restart, against stream-off",
            "× the time",
            time,
            [0.843, 0.75],
        );
        for ((copy, direction), target) in stream::TMPFS.into_iter().zip([0.0, 0.9]) {
            let cases = [stream::Case::simplest(direction).name(), copy.into()];
            let keys = cases.map(|case| key(Suite::Stream, case, "bandwidth"));
            self.rate_ratio(
                &format!("Sequential {direction}, against tmpfs"),
                keys,
                target,
            );
        }
        let fresh = stream::FRESH.map(|case| key(Suite::Stream, case, "bandwidth"));
        self.rate_ratio("Write on a fresh node, against tmpfs", fresh, 1.0);
        for (what, _) in stream::RANDOM {
            let keys =
                [true, false].map(|on| key(Suite::Stream, stream::random(what, on), "latency"));
            self.time_ratio(&format!("Streams on against off, {what}"), keys, 1.03);
        }
    }

    pub(super) fn migration(&mut self) {
        let voted = |case, metric| {
            under(
                System::Variant(Variant::Voting),
                key(Suite::Migration, case, metric),
            )
        };
        for how in migration::WAYS {
            for phase in [migration::QUARTERS, migration::HANDOVER] {
                let case = migration::case(phase, how);
                let share = self.row(&voted(case.clone(), migration::LOCAL));
                self.add(&format!("Migration, {case}"), SHARE, share, [0.0, 90.0]);
            }
            let case = migration::case(migration::EVEN, how);
            let moved = self.row(&voted(case.clone(), migration::MOVED));
            self.add(&format!("Migration, {case}"), "% moved", moved, [0.0, 2.0]);
            let cost = self.row(&voted(migration::case(migration::SAMPLING, how), "time"));
            self.add(
                &format!("Sampling against none, by {how}"),
                "× the time",
                cost,
                [0.0, 1.03],
            );
        }
    }

    pub(super) fn contention(&mut self) {
        let keys = [contention::BUSY, contention::IDLE].map(|case| Key {
            modelled: true,
            ..key(Suite::Contention, case, "latency")
        });
        let label = "Cached request beside a busy, modelled store, against an idle pod";
        self.time_ratio(label, keys, 1.5);
    }

    pub(super) fn files(&mut self) {
        for files::Step { case, .. } in files::STEPS {
            for peer in [System::PER_NODE, System::Qemu] {
                self.against(case, &key(Suite::Files, case, "time"), peer, [0.0, 1.0]);
            }
        }
        let times = many_files::ACTIONS.map(|(what, _)| (what, "time", "× the time"));
        let memory = (many_files::CACHED, "memory", "× the memory");
        let [few, many] = many_files::COUNTS;
        for (what, metric, unit) in times.into_iter().chain([memory]) {
            let of = |count| key(Suite::Files, many_files::case(what, count), metric);
            let label = format!("{}, against a tenth as many", of(many).case);
            self.add(&label, unit, self.ratio(&of(many), &of(few)), [0.0, 1.25]);
        }
    }

    pub(super) fn coherence(&mut self) {
        let cases = coherence::CASES.map(|(case, _, _, target)| (case, target));
        for (system, _) in &coherence::SYSTEMS[1..] {
            for (case, target) in cases.into_iter().chain([(coherence::BOOT, 1.2)]) {
                let plain = key(Suite::Coherence, case, "time");
                let label = format!("{case} under {system}, against the plain carrier");
                self.time_ratio(&label, [under(*system, plain.clone()), plain], target);
            }
        }
    }

    pub(super) fn cxl(&mut self) {
        for (test, _) in cxl::TESTS {
            let of = |place| key(Suite::Cxl, cxl::case(test, place), "rate");
            for (place, beside) in cxl::PLACES {
                let label = format!("{}, against local RAM", cxl::case(test, place));
                self.rate_ratio(&label, [of(place), of(beside)], 0.9);
            }
            let pool = cxl::PLACES[0].0;
            self.against(&cxl::case(test, pool), &of(pool), System::Qemu, [0.0; 2]);
        }
    }
}
