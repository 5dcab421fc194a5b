//! The shipping [`Directory`], as a finite automaton.
//!
//! A directory is too big to copy into millions of states, and its counters make every history
//! differ. So directories that differ only in those share one number, and each call is run once on
//! each number and then remembered. What the model needs of the counters is whether `progress`
//! moved, and that is kept.
//!
//! There is one file of one page, and node `n` has the one frame `n`.

use std::collections::HashMap;

use cxlpod_directory::*;

pub const NODES: usize = 3;
const FILE: FileId = FileId(1);

/// Fields that never affect what the directory does next, but for the numbers that it gives out.
const COUNTERS: [&str; 4] = ["progress", "invalidations", "migrations", "rounds_begun"];

/// Stands for a directory. Zero is the one in which all nodes have just opened the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Number(u32);

/// What a node, or the server on its behalf, asks of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    Read {
        offers: bool,
    },
    Write,
    Commit,
    Abort,
    Evict {
        dirty: bool,
    },
    Release {
        frame: u8,
        dirty: bool,
    },
    Busy {
        frame: u8,
        dirty: bool,
    },
    Dirty {
        frame: u8,
    },
    /// The node has used the page, which wins it the page.
    Used,
    Decline,
    NextNotice,
    Fail,
    BeginWriteBack,
    /// Of the node's frame.
    EndWriteBack {
        written: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Nothing,
    Wait,
    Refused,
    /// The node's frame now is the page's.
    Taken,
    /// The page is in this frame.
    Frame(u8),
    /// The node's frame now is the page's, and gets what this one holds.
    Moved(u8),
    Recall,
    Inherit,
    Revoke(u8),
    Freed,
    Kept,
}

#[derive(Clone, Copy)]
pub struct Step {
    pub next: Number,
    pub answer: Answer,
    pub progressed: bool,
    pub wants_write_back: bool,
}

/// What a directory says about itself.
#[derive(Clone, Copy)]
pub struct View {
    pub states: [PageState; NODES],
    pub has_notice: [bool; NODES],
    pub is_dirty: bool,
}

#[derive(Default)]
pub struct Automaton {
    directories: Vec<(Directory, View)>,
    numbers: HashMap<String, Number>,
    steps: HashMap<(Number, u8, Call), Step>,
}

impl Automaton {
    pub fn new() -> Self {
        let mut directory = Directory::new(NODES, 1).with_migration(Migration::Always);
        for node in (0..NODES).map(NodeId::new) {
            directory.attach(node, FILE, PAGE_SIZE).unwrap();
            directory.admit_writer(node, FILE).unwrap();
        }
        let mut automaton = Self::default();
        automaton.number(directory);
        automaton
    }

    /// How many different directories have come up.
    pub fn size(&self) -> usize {
        self.directories.len()
    }

    pub fn view(&self, number: Number) -> View {
        self.directories[number.0 as usize].1
    }

    pub fn step(&mut self, from: Number, node: u8, call: Call) -> Step {
        if let Some(&step) = self.steps.get(&(from, node, call)) {
            return step;
        }
        let mut directory = self.directories[from.0 as usize].0.clone();
        let before = directory.progress();
        let answer = match apply(&mut directory, NodeId::new(node.into()), call) {
            Ok(answer) => answer,
            Err(Refusal::Wait) => Answer::Wait,
            Err(_) => Answer::Refused,
        };
        let step = Step {
            answer,
            progressed: directory.progress() != before,
            wants_write_back: directory.next_task() == Some(Task::WriteBack(FILE)),
            next: self.number(directory),
        };
        self.steps.insert((from, node, call), step);
        step
    }

    fn number(&mut self, directory: Directory) -> Number {
        let entry = self.numbers.entry(essence(&directory));
        *entry.or_insert_with(|| {
            let nodes: [_; NODES] = std::array::from_fn(NodeId::new);
            let view = View {
                states: nodes.map(|node| directory.state(node, FILE, 0)),
                has_notice: nodes.map(|node| directory.has_notice(node)),
                is_dirty: directory.dirty_files().next().is_some(),
            };
            self.directories.push((directory, view));
            Number(self.directories.len() as u32 - 1)
        })
    }
}

/// Every field, private or yet to be added, less the counters and the runs of unused entries.
fn essence(directory: &Directory) -> String {
    let mut text = format!("{directory:?}");
    for counter in COUNTERS.map(|name| format!(" {name}: ")) {
        let start = text.rfind(&counter).expect("a field of the directory") + counter.len();
        let digits = text[start..].bytes().take_while(u8::is_ascii_digit).count();
        text.replace_range(start..start + digits, "");
    }
    let pieces: Vec<_> = text.split('}').collect();
    let runs = pieces.chunk_by(|a, b| a == b);
    runs.flat_map(|run| [run[0].to_owned(), format!("}}{}}}", run.len())])
        .collect()
}

fn apply(directory: &mut Directory, node: NodeId, call: Call) -> Result<Answer, Refusal> {
    let own = Frame(node.index() as u32);
    match call {
        Call::Read { offers } => {
            let grants = directory.read(node, FILE, (0, 1), offers.then_some(own).as_slice())?;
            return Ok(match grants.first() {
                Some(Grant::Fill(_)) => Answer::Taken,
                Some(Grant::Map(frame)) => Answer::Frame(frame.0 as u8),
                Some(Grant::Move { from, .. }) => Answer::Moved(from.0 as u8),
                None => Answer::Nothing,
            });
        }
        Call::Write => {
            if directory.write(node, FILE, (0, PAGE_SIZE as u32), &[own])? == 1 {
                return Ok(Answer::Taken);
            }
        }
        Call::Commit => directory.commit(own),
        Call::Abort => directory.abort(own),
        Call::Evict { dirty } => directory.evict(node, own, dirty)?,
        Call::Release { frame, dirty } => directory.release(node, Frame(frame.into()), dirty),
        Call::Busy { frame, dirty } => directory.busy(node, Frame(frame.into()), dirty),
        Call::Dirty { frame } => directory.dirty(node, Frame(frame.into()))?,
        Call::Used => directory.used(node, FILE, (0, 1), |_, _| {}),
        Call::Decline => directory.decline(node, FILE, &[0]),
        Call::NextNotice => {
            return Ok(match directory.next_notice(node, 1) {
                Some(Notice::Revoke(frames)) => Answer::Revoke(frames[0].0 as u8),
                Some(Notice::Freed(_)) => Answer::Freed,
                Some(Notice::Kept(_)) => Answer::Kept,
                Some(Notice::Recall(_)) => Answer::Recall,
                Some(Notice::Inherit(..)) => Answer::Inherit,
                _ => Answer::Nothing,
            });
        }
        Call::Fail => {
            for file in directory.fail(node) {
                directory.detach(node, file)?;
            }
        }
        Call::BeginWriteBack => {
            if let Some(page) = directory.begin_write_back(FILE).first() {
                return Ok(Answer::Frame(page.frame.0 as u8));
            }
        }
        Call::EndWriteBack { written } => {
            let (index, frame, len) = (0, own, PAGE_SIZE as usize);
            directory.end_write_back(&[DirtyPage { index, frame, len }], written);
        }
    }
    Ok(Answer::Nothing)
}
