//! An exhaustive check of the transitions that the simulator runs.
//!
//! Three hosts read, write and evict the lines of one page, which is assigned to a host, revoked
//! and assigned again. Messages arrive in every order. Run it with `--nocapture` to see how many
//! states it visits.

use stateright::{Checker, HasDiscoveries, Model, Property};

use super::{DeviceLine, HostLine, Permission, Step, ToDevice, ToHost, members};

const HOSTS: u8 = 3;

const ONE_WRITER: &str = "a writer has the only copy";
const LATEST: &str = "a read returns the last write";
const NOT_STUCK: &str = "whatever is unfinished can go on";
const BITS_AGREE: &str = "both bits agree at rest";

/// Each write flips it. `None` is what memory holds that should not be read.
type Data = Option<bool>;

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
enum Message {
    Up(u8, ToDevice<Data>),
    Down(u8, ToHost<Data>),
}

#[derive(Clone, Debug, Default, Eq, Hash, PartialEq)]
struct Line {
    hosts: [HostLine<Data>; HOSTS as usize],
    device: DeviceLine<Data>,
    /// Sorted, since their order means nothing.
    in_flight: Vec<Message>,
    latest: bool,
}

#[derive(Clone, Debug, Eq, Hash, PartialEq)]
struct Page {
    lines: Vec<Line>,
    home: Option<u8>,
    is_revoked: bool,
    /// How many more misses there may be, if there is a limit.
    misses: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Miss { host: u8, write: bool },
    Store(u8),
    Evict(u8),
    GiveBack(u8),
    Deliver(Message),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    On(usize, Event),
    Assign(u8),
    Revoke,
    FreeFrame,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    /// A sharer answers an invalidation, and keeps its copy.
    SharerStays,
    /// Case 4 leaves the old data in the host's DRAM.
    LocalWriteBackLost,
    /// Cases 2, 5 and 6 leave the host's bit set.
    BitLeftSet,
    /// Revocation does not wait for a case 1 that is under way.
    FrameFreedEarly,
}

struct Protocol {
    lines: usize,
    /// How many of the hosts the page may be assigned to. They are all alike.
    homes: u8,
    misses: Option<u8>,
    msi: bool,
    bug: Option<Bug>,
}

impl Line {
    fn is_at_rest(&self) -> bool {
        self.in_flight.is_empty()
            && self.device.accepts(&ToDevice::Read)
            && self.hosts.iter().all(HostLine::is_at_rest)
    }

    fn deliverable(&self) -> impl Iterator<Item = Message> {
        let messages = self.in_flight.iter().copied();
        messages.filter(|message| match message {
            Message::Up(_, message) => self.device.accepts(message),
            Message::Down(..) => true,
        })
    }

    fn copies(&self, write: bool) -> impl Iterator<Item = &HostLine<Data>> {
        self.hosts.iter().filter(move |host| host.allows(write))
    }

    fn at_host(
        &mut self,
        host: u8,
        transition: impl FnOnce(&mut HostLine<Data>) -> Step<ToDevice<Data>>,
    ) {
        let step = transition(&mut self.hosts[usize::from(host)]);
        let sent = step.sends.map(|message| Message::Up(host, message));
        self.in_flight.extend(sent);
    }
}

impl Protocol {
    fn events(page: &Page, line: &Line) -> Vec<Event> {
        let mut events: Vec<_> = line.deliverable().map(Event::Deliver).collect();
        for (host, state) in (0..).zip(&line.hosts).filter(|(_, it)| it.is_at_rest()) {
            let may_miss = |write| !state.allows(write) && page.misses != Some(0);
            let choices = [
                (may_miss(false), Event::Miss { host, write: false }),
                (may_miss(true), Event::Miss { host, write: true }),
                (state.allows(true), Event::Store(host)),
                (state.permission != Permission::None, Event::Evict(host)),
                (page.is_revoked && state.migrated, Event::GiveBack(host)),
            ];
            events.extend(choices.into_iter().filter(|it| it.0).map(|it| it.1));
        }
        events
    }

    fn play(&self, page: &Page, line: &mut Line, event: Event) {
        match event {
            Event::Miss { host, write } => line.at_host(host, |state| state.miss(write)),
            Event::Store(host) => {
                line.latest ^= true;
                line.hosts[usize::from(host)].store(Some(line.latest));
            }
            Event::Evict(host) => line.at_host(host, |state| {
                let old = state.dram;
                let step = state.evict(page.home == Some(host) && !page.is_revoked);
                if self.bug == Some(Bug::LocalWriteBackLost) {
                    state.dram = old;
                }
                step
            }),
            Event::GiveBack(host) => line.at_host(host, HostLine::give_back),
            Event::Deliver(message) => self.deliver(page, line, message),
        }
        line.in_flight.sort();
    }

    fn deliver(&self, page: &Page, line: &mut Line, message: Message) {
        let place = line.in_flight.binary_search(&message).unwrap();
        match line.in_flight.remove(place) {
            Message::Up(host, message) => {
                let step = line.device.receive(host, message, page.home, self.msi);
                if let Some((hosts, answer)) = step.sends {
                    let answers = members(hosts).map(|host| Message::Down(host, answer));
                    line.in_flight.extend(answers);
                }
            }
            Message::Down(host, message) => line.at_host(host, |state| {
                let before = *state;
                let step = state.receive(message);
                match (self.bug, message) {
                    (Some(Bug::SharerStays), ToHost::Invalidate) => *state = before,
                    (Some(Bug::BitLeftSet), ToHost::Forward { .. }) => {
                        state.migrated = before.migrated;
                    }
                    _ => {}
                }
                step
            }),
        }
    }

    fn may_free_frame(&self, page: &Page, home: u8) -> bool {
        page.lines.iter().all(|line| {
            let state = &line.hosts[usize::from(home)];
            !state.migrated && (state.is_at_rest() || self.bug == Some(Bug::FrameFreedEarly))
        })
    }
}

impl Model for Protocol {
    type State = Page;
    type Action = Action;

    fn init_states(&self) -> Vec<Page> {
        let mut line = Line::default();
        line.device.memory = Some(line.latest);
        vec![Page {
            lines: vec![line; self.lines],
            home: None,
            is_revoked: false,
            misses: self.misses,
        }]
    }

    fn actions(&self, page: &Page, actions: &mut Vec<Action>) {
        for (index, line) in page.lines.iter().enumerate() {
            let events = Self::events(page, line).into_iter();
            actions.extend(events.map(|event| Action::On(index, event)));
        }
        match page.home {
            None => actions.extend((0..self.homes).map(Action::Assign)),
            Some(_) if !page.is_revoked => actions.push(Action::Revoke),
            Some(home) if self.may_free_frame(page, home) => actions.push(Action::FreeFrame),
            Some(_) => {}
        }
    }

    fn next_state(&self, page: &Page, action: Action) -> Option<Page> {
        let mut next = page.clone();
        match action {
            Action::On(index, event) => {
                self.play(page, &mut next.lines[index], event);
                if let Event::Miss { .. } = event {
                    next.misses = page.misses.map(|left| left - 1);
                }
            }
            Action::Assign(host) => next.home = Some(host),
            Action::Revoke => next.is_revoked = true,
            Action::FreeFrame => (next.home, next.is_revoked) = (None, false),
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        fn all(page: &Page, holds: impl Fn(&Line) -> bool) -> bool {
            page.lines.iter().all(holds)
        }
        vec![
            Property::always(ONE_WRITER, |_, page| {
                all(page, |line| {
                    line.copies(true).count() == 0 || line.copies(false).count() == 1
                })
            }),
            Property::always(LATEST, |_, page| {
                all(page, |line| {
                    let mut copies = line.copies(false);
                    copies.all(|copy| copy.cached == Some(line.latest))
                })
            }),
            Property::always(NOT_STUCK, |_, page| {
                all(page, |line| {
                    line.is_at_rest() || line.deliverable().next().is_some()
                })
            }),
            Property::always(BITS_AGREE, |_, page| {
                all(page, |line| {
                    let expected = |host| line.device.migrated && page.home == Some(host);
                    let mut hosts = (0..).zip(&line.hosts);
                    !line.is_at_rest() || hosts.all(|(host, it)| it.migrated == expected(host))
                })
            }),
            Property::sometimes("a request crosses a line's return", |_, page: &Page| {
                let has = |wanted: fn(&Message) -> bool| page.lines[0].in_flight.iter().any(wanted);
                has(|it| matches!(it, Message::Up(_, ToDevice::Return(_))))
                    && has(|it| matches!(it, Message::Down(_, ToHost::Forward { .. })))
            }),
        ]
    }
}

const ONE_LINE: Protocol = Protocol {
    lines: 1,
    homes: 1,
    misses: None,
    msi: false,
    bug: None,
};

fn check(protocol: Protocol) {
    let checker = protocol.checker().finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_bfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn one_line_stays_coherent_for_ever() {
    check(Protocol {
        homes: 2,
        ..ONE_LINE
    });
    check(Protocol {
        msi: true,
        ..ONE_LINE
    });
}

#[test]
fn two_lines_stay_coherent_through_revocation() {
    check(Protocol {
        lines: 2,
        misses: Some(2),
        ..ONE_LINE
    });
}

#[test]
fn each_planted_bug_breaks_its_property() {
    let plants = [
        (Bug::SharerStays, ONE_WRITER),
        (Bug::LocalWriteBackLost, LATEST),
        (Bug::BitLeftSet, BITS_AGREE),
        (Bug::FrameFreedEarly, NOT_STUCK),
    ];
    for (bug, property) in plants {
        let bug = Some(bug);
        let checker = Protocol { bug, ..ONE_LINE }.checker();
        let checker = checker.finish_when(HasDiscoveries::AnyOf([property].into()));
        let found = checker.spawn_bfs().join().discovery(property);
        assert!(found.is_some(), "in spite of {bug:?}, {property}");
    }
}
