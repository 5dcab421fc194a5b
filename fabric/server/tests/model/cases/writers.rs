//! Two nodes never write the same page at once.

use std::ops::Range;

use fastrand::Rng;

use super::*;

/// Where a node is in `lock_pages()` and `dpc_write_iter()`. A step touches one shared word.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Idle,
    Shown,
    Refused,
    Withdrawn,
    Asking(Ticket),
    Writing,
    Ended,
}

fn encode(pages: &Range<u32>) -> u64 {
    u64::from(pages.start) | u64::from(pages.end) << 32
}

impl Pod {
    fn touch_if_awaited(&mut self, node: usize) {
        if *self.cell(node, WAITERS) & WAITS_FOR_PAGES != 0 {
            self.send(node, 0, Request::Touch(0));
        }
    }

    fn step(&mut self, node: usize, stage: Stage, pages: &Range<u32>) -> Stage {
        match stage {
            Stage::Idle => {
                *self.cell(node, WRITING) = encode(pages);
                Stage::Shown
            }
            Stage::Shown => match *self.cell(node, HELD) {
                held if held as u32 <= pages.start && pages.end <= (held >> 32) as u32 => {
                    Stage::Writing
                }
                _ => Stage::Refused,
            },
            Stage::Refused | Stage::Writing => {
                *self.cell(node, WRITING) = 0;
                match stage {
                    Stage::Refused => Stage::Withdrawn,
                    _ => Stage::Ended,
                }
            }
            Stage::Withdrawn => {
                self.touch_if_awaited(node);
                let run = run(pages.start, pages.len() as u32);
                Stage::Asking(self.send(node, 0, Request::LockPages(run)))
            }
            Stage::Asking(ticket) if self.reply(ticket) == DONE => Stage::Writing,
            Stage::Asking(_) => stage,
            Stage::Ended => {
                self.touch_if_awaited(node);
                Stage::Idle
            }
        }
    }

    /// Makes a write that nobody is in the way of. Returns whether it took a request.
    fn write_alone(&mut self, node: usize, pages: Range<u32>) -> bool {
        let (sent, mut stage) = (self.sent, self.step(node, Stage::Idle, &pages));
        for _ in 0..6 {
            if stage != Stage::Idle {
                stage = self.step(node, stage, &pages);
            }
        }
        assert!(stage == Stage::Idle);
        self.sent > sent
    }
}

/// No tick comes, so a wake-up that is missed shows as a node that never finishes.
#[test]
fn random_writers_never_overlap_and_all_finish() {
    for seed in 0..2000 {
        let (mut pod, mut rng) = (pod(), Rng::with_seed(seed));
        let mut nodes = [A, B, C].map(|_| (Stage::Idle, 0..0));
        for turn in 0..400 {
            let node = rng.usize(..NODES);
            let (stage, pages) = &mut nodes[node];
            if *stage == Stage::Idle {
                if turn >= 200 {
                    continue;
                }
                let start = rng.u32(..8);
                *pages = start..start + rng.u32(1..4);
                *pod.cell(node, USERS) = 1;
            }
            *stage = pod.step(node, *stage, pages);
            let writing = nodes.iter().filter(|it| it.0 == Stage::Writing);
            let mut pages = Vec::from_iter(writing.flat_map(|it| it.1.clone()));
            pages.sort();
            assert!(pages.is_sorted_by(|a, b| a < b), "seed {seed}");
        }
        assert!(nodes.iter().all(|it| it.0 == Stage::Idle), "seed {seed}");
    }
}

#[test]
fn nodes_that_keep_to_their_own_parts_ask_once_each() {
    let mut pod = pod();
    let mut requests = 0;
    for offset in 0..400 {
        for node in [A, B, C] {
            *pod.cell(node, USERS) = 1;
            let page = 1000 * node as u32 + offset;
            requests += u32::from(pod.write_alone(node, page..page + 1));
        }
    }
    assert_eq!(requests, 3);
}

#[test]
fn a_writer_that_is_stuck_can_be_given_up_on_and_one_that_fails_makes_way() {
    let mut pod = pod();
    assert_eq!(pod.call(A, 0, Request::LockPages(run(0, 2))), DONE);
    let first = pod.send(B, 0, Request::LockPages(run(1, 1)));
    assert_eq!(pod.call(C, 0, Request::LockPages(run(2, 1))), DONE);
    pod.wait(2, |_, _| {});
    assert_eq!(pod.reply(first), Some(Err(Errno::AGAIN)));

    let second = pod.send(B, 0, Request::LockPages(run(1, 1)));
    pod.server.fail(NodeId::new(A));
    pod.collect();
    assert_eq!(pod.reply(second), DONE);
    for bad in [run(0, 0), run(u32::MAX, 1)] {
        let refusal = Some(Err(Errno::INVAL));
        assert_eq!(pod.call(B, 0, Request::LockPages(bad)), refusal);
    }
}
