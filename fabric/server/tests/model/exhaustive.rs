//! Every order of every step, for each pair of jobs on two nodes, with one piece of bad luck at
//! any moment. The file has two pages: node 0 owns and has written the first, which node 1 maps.

use std::hash::BuildHasher;
use std::panic::{AssertUnwindSafe, catch_unwind};

use cxlpod_server::Policy;
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::guest::PROGRAM;
use crate::jobs::Job;
use crate::world::{Chance, Duty, World};
use crate::writes::Write;

fn write(at: usize, left: usize) -> Write {
    Write {
        at,
        left,
        ..Write::default()
    }
}

fn jobs() -> Vec<Job> {
    vec![
        Job::Read(1),
        Job::Write(write(1, 1)),
        Job::Write(write(2, 2)),
        Job::Write(Write {
            appends: true,
            ..write(0, 1)
        }),
        Job::Write(Write {
            is_stream: true,
            ..write(2, 2)
        }),
        Job::Fsync,
        Job::Truncate(1),
        Job::Punch(1),
        Job::Use,
        Job::Evict,
    ]
}

fn bad_luck() -> Vec<Chance> {
    vec![
        Chance::Reclaim(0, 0, 0),
        Chance::Pin(1, 0, 0),
        Chance::Kill(0),
        Chance::CutPower(0),
        Chance::SetFull(true),
        Chance::FailOrder,
    ]
}

fn start(policy: Policy) -> World {
    let (mut world, mut duties) = (World::new(policy), Vec::new());
    let jobs = [
        (0, Job::Write(write(0, 2))),
        (0, Job::Read(0)),
        (1, Job::Read(0)),
        (1, Job::Close),
    ];
    for (node, job) in jobs {
        world.happen(Chance::Start(node, 0, job));
        world.duties(&mut duties);
        while let Some(&duty) = duties.last() {
            world.perform(duty);
            world.duties(&mut duties);
        }
        // The second page is to be uncached.
        world.happen(Chance::Reclaim(node, 0, 1));
    }
    world
}

#[derive(Clone, Debug)]
enum Step {
    Duty(Duty),
    Luck(Chance),
}

/// Visits every state after `world`, depth first, and returns how many there are. `path` has the
/// steps to the one in hand.
fn visit_all(world: World, luck_left: u8, path: &mut Vec<Step>) -> usize {
    let mut seen = FxHashSet::default();
    let (mut to_visit, mut duties) = (vec![(world, luck_left, 0, None)], Vec::new());
    while let Some((mut world, luck_left, depth, last_step)) = to_visit.pop() {
        path.truncate(depth);
        path.extend(last_step);
        world.duties(&mut duties);
        // The module answers a recall after a tick, so that its program gets to use the page first.
        // Without that, two nodes could take a page from each other for ever.
        duties.retain(|&duty| {
            let is_early = |node: usize| {
                world.guests[node].is_recalled.contains(&true) && world.may_step(node, PROGRAM)
            };
            !matches!(duty, Duty::Answer(node) if is_early(node))
        });
        let luck = bad_luck().into_iter().filter(|_| luck_left > 0);
        for step in luck
            .map(Step::Luck)
            .chain(duties.iter().copied().map(Step::Duty))
        {
            let (mut next, mut luck_left) = (world.clone(), luck_left);
            path.push(step.clone());
            match step {
                Step::Duty(duty) => next.perform(duty),
                Step::Luck(chance) => {
                    next.happen(chance);
                    luck_left -= 1;
                }
            }
            let step = path.pop();
            if seen.insert(FxBuildHasher.hash_one((&next, luck_left))) {
                to_visit.push((next, luck_left, path.len(), step));
            }
        }
        if duties.is_empty() {
            world.finish();
        }
    }
    seen.len()
}

fn search(policy: Policy, luck: u8) {
    let (start, jobs, mut states) = (start(policy), jobs(), 0);
    for (first, second) in jobs.iter().flat_map(|a| jobs.iter().map(move |b| (a, b))) {
        let (mut world, mut path) = (start.clone(), Vec::new());
        world.happen(Chance::Start(0, 0, first.clone()));
        world.happen(Chance::Start(1, 0, second.clone()));
        let visited = catch_unwind(AssertUnwindSafe(|| visit_all(world, luck, &mut path)));
        states += visited
            .unwrap_or_else(|_| panic!("{first:?} and {second:?} under {policy:?}: {path:?}"));
    }
    println!("{states} states under {policy:?}");
}

#[test]
fn each_pair_of_jobs_with_one_piece_of_bad_luck() {
    crate::policies()
        .into_iter()
        .for_each(|policy| search(policy, 1));
}

#[test]
#[ignore = "part of the soak"]
fn each_pair_of_jobs_with_two() {
    crate::policies()
        .into_iter()
        .for_each(|policy| search(policy, 2));
}
