//! A folder in which the steps are done, with the files that this node has open in it.

use std::fs::{self, File, FileType, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use super::step::{Step, Use};
use crate::files;
use crate::noise::Noise;
use crate::sys::{self, Mapping, xattr};

/// How many files the pod has open at most.
pub const SLOTS: usize = 6;

pub struct Tree {
    root: String,
    slots: [Option<OpenFile>; SLOTS],
}

struct OpenFile {
    file: File,
    appender: File,
}

/// What a step gives its caller.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Done,
    Read { len: usize, hash: u64 },
    Failed(String),
}

impl Tree {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.display().to_string(),
            slots: Default::default(),
        }
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }

    pub fn file(&self, slot: usize) -> Option<&File> {
        self.slots[slot].as_ref().map(|open| &open.file)
    }

    /// What the folders list, sorted, after `.` for the top one.
    pub fn names(&self) -> Vec<(String, FileType)> {
        let top = fs::metadata(&self.root).expect("stat").file_type();
        let mut names = vec![(".".to_owned(), top)];
        self.list(".", &mut names);
        names.sort_by(|a, b| a.0.cmp(&b.0));
        names
    }

    fn list(&self, folder: &str, names: &mut Vec<(String, FileType)>) {
        for entry in fs::read_dir(self.path(folder)).expect("opendir") {
            let entry = entry.expect("readdir");
            let name = format!("{folder}/{}", entry.file_name().display());
            let kind = entry.file_type().expect("a type");
            if kind.is_dir() {
                self.list(&name, names);
            }
            names.push((name, kind));
        }
    }

    /// The step's number decides the bytes that it writes.
    pub fn perform(&mut self, step: &Step, number: usize) -> Outcome {
        let mut noise = Noise::new(number as u64);
        let outcome = match *step {
            Step::Use(slot, how) => self.use_file(slot, how, &mut noise),
            _ => self.use_name(step, &mut noise).map(|()| Outcome::Done),
        };
        outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()))
    }

    fn use_name(&mut self, step: &Step, noise: &mut Noise) -> io::Result<()> {
        let path = |name| self.path(name);
        match step {
            Step::Open {
                slot,
                name,
                truncate,
            } => {
                let truncate = if *truncate { libc::O_TRUNC } else { 0 };
                let flags = libc::O_CREAT | libc::O_NOFOLLOW | truncate;
                let file = files::try_open(path(name), flags)?;
                let appender = files::try_open(path(name), libc::O_APPEND)?;
                self.slots[*slot] = Some(OpenFile { file, appender });
                Ok(())
            }
            Step::Chmod(name, mode) => {
                fs::set_permissions(path(name), Permissions::from_mode(*mode))
            }
            Step::Chown(name, user, group) => lchown(path(name), *user, *group),
            Step::Utimes(name, times) => sys::set_times(&path(name), *times),
            Step::SetXattr(name, key) => xattr::by_name::set(&path(name), key, &noise.bytes(8)),
            Step::RemoveXattr(name, key) => xattr::by_name::remove(&path(name), key),
            Step::Link(from, to) => fs::hard_link(path(from), path(to)),
            Step::Rename(from, to) => fs::rename(path(from), path(to)),
            Step::Unlink(name) => fs::remove_file(path(name)),
            Step::Mkdir(name) => fs::create_dir(path(name)),
            Step::Rmdir(name) => fs::remove_dir(path(name)),
            Step::Symlink(name) => symlink("nowhere", path(name)),
            Step::Use(..) => unreachable!("it has no name"),
        }
    }

    fn use_file(&mut self, slot: usize, how: Use, noise: &mut Noise) -> io::Result<Outcome> {
        let OpenFile { file, appender } = self.slots[slot].as_mut().expect("an open file");
        match how {
            Use::Write(offset, len) => file.write_all_at(&noise.bytes(len), offset as u64)?,
            Use::Append(len) => appender.write_all(&noise.bytes(len))?,
            // A new mapping each time. Whether a later store through an old one moves the times
            // depends on when its page was last written back.
            Use::Store(offset, len) => {
                Mapping::shared(file, offset + len).store(offset, &noise.bytes(len))
            }
            Use::Read(offset, len) => {
                let (bytes, mut hasher) =
                    (files::try_read(file, offset, len)?, DefaultHasher::new());
                hasher.write(&bytes);
                let (len, hash) = (bytes.len(), hasher.finish());
                return Ok(Outcome::Read { len, hash });
            }
            Use::Truncate(len) => file.set_len(len as u64)?,
            Use::Punch(offset, len) => sys::allocate(file, sys::PUNCH, offset, len)?,
            Use::Allocate(offset, len) => sys::allocate(file, 0, offset, len)?,
            Use::AllocateKeepingSize(offset, len) => {
                sys::allocate(file, libc::FALLOC_FL_KEEP_SIZE, offset, len)?
            }
            Use::Sync => file.sync_all()?,
            Use::Evict => sys::evict(file, 0, 0),
            Use::Close => self.slots[slot] = None,
        }
        Ok(Outcome::Done)
    }
}
