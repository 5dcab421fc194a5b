//! One thread's share of the operations, done on the real files.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::model::{CAPACITY, Changing};
use super::schedule::{Action, Data, FILES, Step};
use crate::check::{same, same_bytes};
use crate::files;
use crate::knobs::Knobs;
use crate::sys::{self, Mapping};

pub struct Worker {
    /// Its number among all the pod's workers.
    index: usize,
    workers: usize,
    files: [OpenFile; FILES],
    knobs: Option<Knobs>,
}

impl Worker {
    pub fn new(
        dir: &Path,
        index: usize,
        workers: usize,
        knobs: Option<Knobs>,
        mapped: bool,
    ) -> Self {
        let files = std::array::from_fn(|file| OpenFile::new(super::path(dir, file), mapped));
        Self {
            index,
            workers,
            files,
            knobs,
        }
    }

    pub fn work(&mut self, step: &Step, name: &str) {
        for operation in &step.operations {
            let (file, action) = (operation.file, operation.action);
            if operation.lot % self.workers != self.index {
                continue;
            }
            let model = Changing {
                before: &step.before[file],
                after: &step.after[file],
            };
            let what = format_args!("{name}, file {file}, {action:?}");
            if let Err(error) = self.files[file].perform(action, model, self.knobs, &what) {
                panic!("{what}: expected success, saw: {error}");
            }
        }
        // In relaxed mode this is what shows the peers the step's writes.
        self.files
            .iter()
            .for_each(|open| _ = files::size(&open.file));
    }
}

struct OpenFile {
    path: PathBuf,
    file: File,
    appender: File,
    mapping: Option<Mapping>,
}

impl OpenFile {
    fn new(path: PathBuf, mapped: bool) -> Self {
        let file = files::open(&path);
        Self {
            appender: files::open_with(&path, libc::O_APPEND),
            mapping: mapped.then(|| Mapping::shared(&file, CAPACITY)),
            file,
            path,
        }
    }

    /// A worker's own change must show at once, whatever the others do to the same pages.
    fn perform(
        &mut self,
        action: Action,
        model: Changing,
        knobs: Option<Knobs>,
        what: &dyn Display,
    ) -> io::Result<()> {
        let Self { file, mapping, .. } = &*self;
        let read = |offset, len| files::try_read(file, offset, len);
        match action {
            Action::Load(offset, len) if let Some(mapping) = mapping => {
                model.check_read(offset, len, &mapping.load(offset, len), what)
            }
            Action::Store(offset, Data(bytes)) if let Some(mapping) = mapping => {
                mapping.store(offset, bytes);
                same_bytes(&read(offset, bytes.len())?, bytes, offset, what);
            }
            Action::Read(offset, len) | Action::Load(offset, len) => {
                model.check_read(offset, len, &read(offset, len)?, what)
            }
            Action::Write(offset, Data(bytes)) => {
                same(file.write_at(bytes, offset as u64)?, bytes.len(), what);
                same_bytes(&read(offset, bytes.len())?, bytes, offset, what);
            }
            // Not read back, so that private writes pile up.
            Action::Store(offset, Data(bytes)) => file.write_all_at(bytes, offset as u64)?,
            Action::Punch(offset, len) => {
                sys::allocate(file, sys::PUNCH, offset, len)?;
                same_bytes(&read(offset, len)?, &vec![0; len], offset, what);
            }
            Action::Append(Data(bytes)) => same((&self.appender).write(bytes)?, bytes.len(), what),
            Action::Truncate(len) => {
                file.set_len(len as u64)?;
                same(files::size(file), len, what);
            }
            Action::Stat => model.check_size(files::size(file), |size| size, what),
            Action::Sync => file.sync_all()?,
            Action::Reopen => *self = Self::new(self.path.clone(), mapping.is_some()),
            Action::Evict | Action::DropCaches => {
                mapping.iter().for_each(|it| it.advise(libc::MADV_DONTNEED));
                match (action, knobs) {
                    (Action::DropCaches, Some(knobs)) => knobs.drop_caches(),
                    _ => sys::evict(file, 0, 0),
                }
            }
        }
        Ok(())
    }
}
