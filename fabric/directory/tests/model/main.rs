//! An exhaustive check of the shipping directory between three models of the guest module.
//!
//! The nodes contend for one page, and each has one frame. Every order of their messages is tried,
//! with evictions, write-backs, busy sharers, moves, a failing store and a crash. Sizes and rounds are not
//! modelled. Run it with `--release`, and with `--nocapture` to see how many states it visits.

mod automaton;
mod events;
mod properties;
mod protocol;
mod world;

use std::sync::Mutex;
use std::time::Instant;

use stateright::{Checker, HasDiscoveries, Model, Property};

use automaton::{Automaton, View};
use events::Event;
use properties::{NO_LOSS, NO_REUSE, NOT_STUCK, ONE_OWNER};
use protocol::{Bug, Turn};
use world::{Budget, World};

struct Pod {
    automaton: Mutex<Automaton>,
    budget: Budget,
    bug: Option<Bug>,
}

impl Pod {
    fn new(budget: Budget, bug: Option<Bug>) -> Self {
        let automaton = Mutex::new(Automaton::new());
        Self {
            automaton,
            budget,
            bug,
        }
    }

    fn view(&self, world: &World) -> View {
        self.automaton.lock().unwrap().view(world.directory)
    }
}

impl Model for Pod {
    type State = World;
    type Action = (u8, Event);

    fn init_states(&self) -> Vec<World> {
        vec![World::new(self.budget)]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Self::Action>) {
        let mut add = |node, event| actions.push((node, event));
        world.duties(self.view(world), &mut add);
        world.choices(add);
    }

    fn next_state(&self, &world: &World, (node, event): Self::Action) -> Option<World> {
        let automaton = &mut *self.automaton.lock().unwrap();
        let turn = Turn {
            world,
            node,
            automaton,
            bug: self.bug,
        };
        Some(turn.play(event))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::all(self.budget)
    }
}

fn check(budget: Budget) {
    let start = Instant::now();
    let checker = Pod::new(budget, None).checker();
    let checker = checker.finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_bfs().join();
    println!(
        "{} states, with {} of the directory, in {:.1?}",
        checker.unique_state_count(),
        checker.model().automaton.lock().unwrap().size(),
        start.elapsed(),
    );
    checker.assert_properties();
}

#[test]
fn the_protocol_holds_through_mishaps_and_a_crash() {
    check(Budget {
        misses: 3,
        mishaps: 2,
        crashes: 1,
        moves: 0,
    });
}

#[test]
fn the_protocol_holds_while_the_page_changes_hands() {
    check(Budget {
        misses: 4,
        mishaps: 1,
        crashes: 0,
        moves: 0,
    });
}

#[test]
fn the_protocol_holds_while_the_page_moves() {
    check(Budget {
        misses: 3,
        mishaps: 1,
        crashes: 1,
        moves: 1,
    });
}

#[test]
fn each_planted_bug_breaks_its_property() {
    let plants = [
        (Bug::NoEpochRule, NO_REUSE),
        (Bug::FreedEarly, NO_REUSE),
        (Bug::DirtyBitDropped, NO_LOSS),
        (Bug::CrashIgnored, NO_LOSS),
        (Bug::CrashIgnored, NOT_STUCK),
        (Bug::IdleRevocationIgnored, NOT_STUCK),
        (Bug::NoWakeUp, NOT_STUCK),
        (Bug::OfferAdopted, ONE_OWNER),
        (Bug::MovedEmpty, NO_LOSS),
        (Bug::HeirSilent, NOT_STUCK),
    ];
    for (bug, property) in plants {
        let budget = Budget {
            misses: 2,
            mishaps: u8::from(bug == Bug::HeirSilent),
            crashes: 1,
            moves: u8::from(matches!(bug, Bug::MovedEmpty | Bug::HeirSilent)),
        };
        let checker = Pod::new(budget, Some(bug)).checker();
        let checker = checker.finish_when(HasDiscoveries::AnyOf([property].into()));
        let found = checker.spawn_bfs().join().discovery(property);
        assert!(found.is_some(), "in spite of {bug:?}, {property}");
    }
}
