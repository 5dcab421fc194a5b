//! Nodes that call anything with any arguments, behind a driver that keeps its own rules.

use std::collections::BTreeSet;

use cxlpod_directory::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::pod::*;

#[derive(Clone, Debug)]
enum Call {
    Attach(u64),
    AdmitWriter,
    Detach,
    Read((u32, u32), Vec<Frame>),
    Write((u32, u32), Vec<Frame>),
    Evict(Frame, bool),
    Release(Frame, bool),
    Busy(Frame, bool),
    Dirty(Frame),
    LockSize,
    Extend(u64),
    UnlockSize,
    PrepareTruncate(u64),
    Truncate(u64),
    Sync,
    Acknowledge(u32, bool),
    Fail,
    Listen,
    /// The driver ends its reads and write-backs, well or badly, and takes up new tasks.
    Drive(bool),
}

const FILES: [FileId; 2] = [FILE, FileId(0)];

fn any_call() -> impl Strategy<Value = Call> {
    let near = (select(&NODES), 0..3u32).prop_map(|(node, number)| frame(node, number));
    let frame = prop_oneof![20 => near, 1 => any::<u32>().prop_map(Frame)];
    let number = prop_oneof![8 => 0..4u32, 1 => u32::MAX - 2.., 1 => any::<u32>()];
    let len = prop_oneof![0..3 * PAGE, Just(PAGE), any::<u32>()];
    let size = prop_oneof![8 => 0..SIZE, 1 => MAX_FILE_SIZE - 1..MAX_FILE_SIZE + 2, 1 => 0u64..];
    let (frames, flag) = (vec(frame.clone(), 0..3), any::<bool>());
    let plain = [
        Call::AdmitWriter,
        Call::Detach,
        Call::LockSize,
        Call::UnlockSize,
        Call::Sync,
        Call::Fail,
        Call::Listen,
    ];
    let run = (number.clone(), number.clone());
    prop_oneof![
        5 => select(plain.to_vec()),
        3 => size.clone().prop_map(Call::Attach),
        12 => (run, frames.clone()).prop_map(|(run, frames)| Call::Read(run, frames)),
        4 => ((number.clone(), len), frames).prop_map(|(run, frames)| Call::Write(run, frames)),
        8 => (frame.clone(), flag).prop_map(|(frame, dirty)| Call::Evict(frame, dirty)),
        4 => (frame.clone(), flag).prop_map(|(frame, dirty)| Call::Release(frame, dirty)),
        4 => (frame.clone(), flag).prop_map(|(frame, dirty)| Call::Busy(frame, dirty)),
        2 => frame.prop_map(Call::Dirty),
        1 => size.clone().prop_map(Call::Extend),
        1 => size.clone().prop_map(Call::PrepareTruncate),
        1 => size.prop_map(Call::Truncate),
        3 => (number, flag).prop_map(|(round, failed)| Call::Acknowledge(round, failed)),
        6 => prop::bool::weighted(0.8).prop_map(Call::Drive),
    ]
}

/// The directory, and what can be told from its answers alone.
struct Driver {
    directory: Directory,
    owned: BTreeSet<Frame>,
    mapped: BTreeSet<(NodeId, Frame)>,
    filling: Vec<Frame>,
    writing: Vec<DirtyPage>,
}

fn home(frame: Frame) -> NodeId {
    NODES[(frame.0 / FRAMES_PER_NODE) as usize]
}

impl Driver {
    fn call(&mut self, node: NodeId, file: FileId, call: Call) -> Result<(), Refusal> {
        let directory = &mut self.directory;
        match call {
            Call::Attach(size) => directory.attach(node, file, size)?,
            Call::AdmitWriter => directory.admit_writer(node, file)?,
            Call::Detach => directory.detach(node, file)?,
            Call::Read(run, frames) => {
                let grants = directory.read(node, file, run, &frames)?;
                grants.into_iter().for_each(|grant| self.grant(node, grant));
            }
            Call::Write(run, frames) => {
                let taken = &frames[..directory.write(node, file, run, &frames)?];
                taken.iter().for_each(|&frame| self.enrol(node, frame));
            }
            Call::Evict(frame, dirty) => directory.evict(node, frame, dirty)?,
            Call::Release(frame, dirty) => {
                directory.release(node, frame, dirty);
                self.mapped.remove(&(node, frame));
            }
            Call::Busy(frame, dirty) => directory.busy(node, frame, dirty),
            Call::Dirty(frame) => directory.dirty(node, frame)?,
            Call::LockSize => directory.lock_size(node, file)?,
            Call::Extend(size) => directory.extend(node, file, size)?,
            Call::UnlockSize => directory.unlock_size(node, file),
            Call::PrepareTruncate(size) => directory.prepare_truncate(node, file, size)?,
            Call::Truncate(size) => directory.truncate(node, file, size)?,
            Call::Sync => directory.sync(node, file)?,
            Call::Acknowledge(round, failed) => {
                _ = directory.acknowledge(node, file, round, failed)
            }
            Call::Fail => self.fail(node),
            Call::Listen => _ = directory.next_notice(node, 1),
            Call::Drive(succeeds) => self.drive(succeeds),
        }
        self.collect_freed();
        Ok(())
    }

    fn enrol(&mut self, node: NodeId, frame: Frame) {
        assert_eq!(home(frame), node);
        assert!(self.owned.insert(frame), "{frame:?} holds two pages");
    }

    fn grant(&mut self, node: NodeId, grant: Grant) {
        match grant {
            Grant::Move { .. } => panic!("a page has moved with migration off"),
            Grant::Fill(frame) => {
                self.enrol(node, frame);
                self.filling.push(frame);
            }
            Grant::Map(frame) => {
                assert!(self.owned.contains(&frame) && !self.filling.contains(&frame));
                self.mapped
                    .extend((home(frame) != node).then_some((node, frame)));
            }
        }
    }

    fn fail(&mut self, node: NodeId) {
        for file in self.directory.fail(node) {
            self.directory.detach(node, file).unwrap();
        }
        self.mapped.retain(|&(sharer, _)| sharer != node);
        for frame in self.filling.extract_if(.., |frame| home(*frame) == node) {
            self.owned.remove(&frame);
        }
    }

    fn drive(&mut self, succeeds: bool) {
        for frame in self.filling.drain(..) {
            if succeeds {
                self.directory.commit(frame);
            } else {
                self.directory.abort(frame);
                self.owned.remove(&frame);
            }
        }
        let written = std::mem::take(&mut self.writing);
        self.directory.end_write_back(&written, succeeds);
        for task in self.directory.tasks() {
            match task {
                Task::WriteBack(file) => self.writing.extend(self.directory.begin_write_back(
                    file,
                    0..u32::MAX,
                    usize::MAX,
                )),
                Task::EndRound(file) => _ = self.directory.end_round(file),
                Task::ReportLoss(_) => panic!("a loss with no power cut"),
            }
        }
    }

    /// Takes the notices up to the last that frees a frame. Others may pile up.
    fn collect_freed(&mut self) {
        let frees = |notice: &Notice| matches!(notice, Notice::Freed(_));
        for node in NODES {
            while self.directory.clone().notices(node).iter().any(frees) {
                if let Some(Notice::Freed(frames)) = self.directory.next_notice(node, 2) {
                    frames.into_iter().for_each(|frame| self.free(frame));
                }
            }
        }
    }

    fn free(&mut self, frame: Frame) {
        assert!(self.owned.remove(&frame));
        assert!(self.mapped.iter().all(|&(_, mapped)| mapped != frame));
        assert!(self.writing.iter().all(|page| page.frame != frame));
    }

    fn usage(&self, node: NodeId) -> Usage {
        let owned = self.owned.iter().filter(|&&frame| home(frame) == node);
        let remote = self.mapped.iter().filter(|&&(sharer, _)| sharer == node);
        Usage {
            owned: owned.count() as u64,
            remote: remote.count() as u64,
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn refusals_change_nothing_and_every_frame_is_accounted_for(
        calls in vec((select(&NODES), prop::bool::weighted(0.15), any_call()), 0..300),
    ) {
        let mut driver = Driver {
            directory: pod(),
            owned: BTreeSet::new(),
            mapped: BTreeSet::new(),
            filling: Vec::new(),
            writing: Vec::new(),
        };
        for (node, other_file, call) in calls {
            let before = driver.directory.clone();
            if driver.call(node, FILES[usize::from(other_file)], call).is_err() {
                prop_assert!(driver.directory == before);
            }
            for node in NODES {
                prop_assert_eq!(driver.directory.usage(node), driver.usage(node));
            }
        }

        driver.drive(true);
        driver.drive(true);
        NODES.into_iter().for_each(|node| driver.fail(node));
        driver.drive(true);
        driver.drive(true);
        prop_assert_eq!(NODES.map(|node| driver.directory.usage(node)), [Usage::default(); 3]);
    }
}
