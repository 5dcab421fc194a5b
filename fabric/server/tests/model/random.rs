//! Seeded schedules of three nodes, two files and every kind of bad luck.
//!
//! `CXLPOD_SEED=N` runs that one schedule, and prints its steps.

use std::ops::Range;
use std::panic::catch_unwind;

use fastrand::Rng;

use crate::jobs::Job;
use crate::ram::*;
use crate::store::{COLLAPSE_RANGE, INSERT_RANGE};
use crate::world::{Chance, World};
use crate::writes::Write;

const STEPS: usize = 160;

fn job(rng: &mut Rng) -> Job {
    match rng.u8(..32) {
        0..7 => Job::Read(rng.usize(..PAGES)),
        7..19 => Job::Write(Write {
            at: rng.usize(..HALVES),
            left: rng.usize(1..=4),
            appends: rng.u8(..4) == 0,
            is_stream: rng.u8(..3) == 0,
            ..Write::default()
        }),
        19..22 => Job::Fsync,
        22..24 => Job::Truncate(rng.usize(..=HALVES)),
        24..26 => Job::Evict,
        _ => {
            let at = rng.usize(..HALVES);
            let (punch, allocate) = (Job::Punch(at), Job::Allocate(at));
            let (soil, moves) = (Job::Soil, Job::Use);
            let rare = [
                punch,
                allocate,
                Job::Shift(at / 2, COLLAPSE_RANGE),
                Job::Shift(at / 2, INSERT_RANGE),
                soil,
                moves,
                Job::Flock,
                Job::Sweep,
                Job::SyncFs,
                Job::Close,
            ];
            rng.choice(rare).unwrap()
        }
    }
}

/// Each schedule has only some kinds of fault, or few jobs would get far.
fn chance(rng: &mut Rng, faults: u8) -> Chance {
    let (node, index) = (rng.usize(..NODES), rng.usize(..PAGES));
    let file = usize::from(rng.u8(..5) == 0);
    let has = |kind: u8| faults >> kind & 1 != 0;
    match rng.u8(..64) {
        0..8 => Chance::Reclaim(node, file, index),
        8..10 => Chance::WriteBack(node, file),
        10..12 => Chance::Tick,
        12..16 if has(0) => Chance::Pin(node, file, index),
        16 if has(0) => Chance::Unpin(node),
        17 if has(1) => Chance::Kill(node),
        18 if has(2) => Chance::CutPower(node),
        19..23 if has(1) || has(2) => Chance::Restart(node),
        23..26 if has(3) => Chance::SetFull(rng.u8(..3) > 0),
        26..28 if has(4) => Chance::FailOrder,
        28 if has(5) && has(6) => Chance::Edit(file, rng.usize(..=HALVES)),
        29..32 if has(5) && has(6) => Chance::NoticeEdit(file),
        32 if has(3) && has(7) => Chance::Delete(file),
        _ => Chance::Start(node, file, job(rng)),
    }
}

fn play(seed: u64, is_loud: bool) {
    let mut rng = Rng::with_seed(seed);
    let (mut world, faults) = (World::new(crate::policies()[seed as usize % 4]), rng.u8(..));
    let mut duties = Vec::new();
    for _ in 0..STEPS {
        world.duties(&mut duties);
        if duties.is_empty() || rng.u8(..4) == 0 {
            let chance = chance(&mut rng, faults);
            is_loud.then(|| println!("{chance:?}"));
            world.happen(chance);
        } else {
            let duty = duties[rng.usize(..duties.len())];
            is_loud.then(|| println!("    {}", world.describe(duty)));
            world.perform(duty);
        }
    }
    is_loud.then(|| println!("no more bad luck"));
    world.finish();
}

fn play_all(seeds: Range<u64>) {
    if let Ok(seed) = std::env::var("CXLPOD_SEED") {
        return play(seed.parse().unwrap(), true);
    }
    for seed in seeds {
        let has_passed = catch_unwind(|| play(seed, false)).is_ok();
        assert!(has_passed, "CXLPOD_SEED={seed} repeats this");
    }
}

#[test]
fn a_hundred_thousand_schedules() {
    play_all(0..100_000);
}

#[test]
#[ignore = "part of the soak"]
fn two_million_more() {
    play_all(100_000..2_100_000);
}
