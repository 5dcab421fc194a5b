//! The one way anything enters the cache: under a lock, by way of a scratch
//! folder, with a log.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::cache::{self, Cache};
use crate::child;
use crate::error::{Context, Error};
use crate::progress::Progress;

/// How many lines of its log a failed step shows.
const TAIL_LINES: usize = 30;

/// The sole right to do one kind of work in a cache.
pub(crate) struct Job {
    lock: File,
    /// The job's folder in the cache.
    home: PathBuf,
    /// The same folder, unless its path is not [plain](special_character).
    scratch: PathBuf,
    log: PathBuf,
}

impl Job {
    /// Makes sure that `entry` exists. If it does not, `make` builds it in a
    /// job called `name` and returns where it is, and it is moved into place.
    pub fn ensure(
        cache: &Cache,
        name: &str,
        entry: &Path,
        make: impl FnOnce(&Self) -> Result<PathBuf, Error>,
    ) -> Result<(), Error> {
        if entry.exists() {
            return Ok(());
        }
        let job = Self::start(cache, name)?;
        // Whoever held the lock may have been making the same thing.
        if entry.exists() {
            return Ok(());
        }
        job.publish(&make(&job)?, entry)
    }

    /// Waits for the lock, and clears away what an interrupted job left.
    pub fn start(cache: &Cache, name: &str) -> Result<Self, Error> {
        cache.check()?;
        let unwritable = |cause| cache.unwritable(cause);
        let jobs = cache.join("jobs");
        fs::create_dir_all(&jobs).map_err(unwritable)?;
        let home = jobs.canonicalize().map_err(unwritable)?.join(name);

        let lock_path = home.with_extension("lock");
        let lock = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(&lock_path)
            .map_err(unwritable)?;
        match lock.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => {
                eprintln!("cxlpod: waiting for another cxlpod to finish the {name}");
                lock.lock()
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
        .cannot("lock", &lock_path)?;

        let log = home.with_extension("log");
        File::create(&log).map_err(unwritable)?;
        let scratch = scratch_for(&home)?;
        create_afresh(&home)?;
        if scratch != home {
            create_afresh(&scratch)?;
        }
        Ok(Self {
            lock,
            home,
            scratch,
            log,
        })
    }

    /// Moves a finished file or folder to its place in the cache.
    pub fn publish(&self, finished: &Path, entry: &Path) -> Result<(), Error> {
        if self.scratch == self.home {
            return publish(finished, entry);
        }
        // A rename cannot leave its file system.
        let arrived = self.home.join("finished");
        self.copy(finished, &arrived)?;
        publish(&arrived, entry)
    }

    /// `folder` if Kbuild can work there, and otherwise a copy where it can.
    pub fn plain(&self, folder: &Path) -> Result<PathBuf, Error> {
        let real = folder.canonicalize().cannot("find", folder)?;
        if is_plain(&real) {
            return Ok(real);
        }
        let copy = self.path("plain");
        self.copy(&real, &copy).map(|()| copy)
    }

    /// Copies a file or a folder, with its hard links and the times that make goes by.
    pub fn copy(&self, from: &Path, to: &Path) -> Result<(), Error> {
        create_parent(to)?;
        let mut cp = child::plain("cp");
        cp.args(["-RPT", "--preserve=mode,timestamps,links", "--"]);
        self.run(&format!("copying {}", from.display()), cp.args([from, to]))
    }

    /// A path in the scratch folder, which goes when the job ends.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// Creates a folder in the scratch folder.
    pub fn folder(&self, name: &str) -> Result<PathBuf, Error> {
        let path = self.path(name);
        fs::create_dir_all(&path).cannot("create", &path)?;
        Ok(path)
    }

    /// Creates a file in the scratch folder.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf, Error> {
        let path = self.path(name);
        create_parent(&path)?;
        fs::write(&path, contents).cannot("write", &path)?;
        Ok(path)
    }

    /// Runs `command` with its output in the log. `step` says what for, as in
    /// "unpacking the source".
    pub fn run(&self, step: &str, command: &mut Command) -> Result<(), Error> {
        self.run_watched(step, command, |_| {})
    }

    /// Like [`run`](Self::run), for a step long enough to announce.
    pub fn run_announced(&self, step: &str, command: &mut Command) -> Result<(), Error> {
        let _progress = Progress::spinner(step);
        self.run(step, command)
    }

    /// Like [`run`](Self::run), and shows each line of output to `watch`.
    pub fn run_watched(
        &self,
        step: &str,
        command: &mut Command,
        watch: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        let succeeded = self.execute(command, watch);
        if succeeded.cannot("run", command.get_program())? {
            return Ok(());
        }
        let log = fs::read(&self.log).cannot("read", &self.log)?;
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        Err(Error::Step {
            step: step.to_owned(),
            log: self.log.clone(),
            tail: lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n"),
        })
    }

    fn execute(&self, command: &mut Command, mut watch: impl FnMut(&[u8])) -> io::Result<bool> {
        let mut log = File::options().append(true).open(&self.log)?;
        // One pipe for both streams keeps an error after the output that led to it.
        let (output, input) = io::pipe()?;
        // The lock file is empty, so as stdin it reads like /dev/null. It also
        // keeps the lock held if this process is killed and the child lives on.
        let mut child = command
            .stdin(self.lock.try_clone()?)
            .stdout(input.try_clone()?)
            .stderr(input)
            .spawn()?;
        // The pipe would not end while `command` held it open.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let copied = BufReader::new(output).split(b'\n').try_for_each(|line| {
            let mut line = line?;
            watch(&line);
            line.push(b'\n');
            log.write_all(&line)
        });
        let status = child.wait()?;
        copied.map(|()| status.success())
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // The next job removes whatever stays.
        let _ = fs::remove_dir_all(&self.scratch);
        let _ = fs::remove_dir_all(&self.home);
        // Closing is not enough while a `Command` holds a copy of the file.
        let _ = self.lock.unlock();
    }
}

/// What keeps a path from being plain. Kbuild resolves links, then hands paths
/// to make and the shell unquoted.
fn special_character(path: &Path) -> Option<char> {
    let special = |c: &char| c.is_ascii() && !c.is_alphanumeric() && !"/._-+@".contains(*c);
    path.to_string_lossy().chars().find(special)
}

pub(crate) fn is_plain(path: &Path) -> bool {
    special_character(path).is_none()
}

/// A plain path for the work of the job at `home`. It is the same each time, so
/// that the next job finds what an interrupted one left.
fn scratch_for(home: &Path) -> Result<PathBuf, Error> {
    let Some(character) = special_character(home) else {
        return Ok(home.to_owned());
    };
    let name = cache::key(&[home.as_os_str().as_encoded_bytes()]);
    // `/tmp` comes last because it is often in memory.
    let bases = cache::path_from_env("TMPDIR").into_iter();
    (bases.chain(["/var/tmp", "/tmp"].map(PathBuf::from)))
        .filter_map(|base| base.canonicalize().ok())
        .find(|base| is_plain(base))
        .map(|base| base.join(format!("build-cxlpod-{name}")))
        .ok_or_else(|| Error::CachePath {
            path: home.to_owned(),
            character,
        })
}

/// Never adopts a folder that is already there, which may be another user's.
fn create_afresh(folder: &Path) -> Result<(), Error> {
    if folder.exists() {
        fs::remove_dir_all(folder).cannot("remove", folder)?;
    }
    let created = DirBuilder::new().mode(0o755).create(folder);
    created.cannot("create", folder)
}

/// Moves a finished file or folder to its place on the same file system.
pub(crate) fn publish(finished: &Path, entry: &Path) -> Result<(), Error> {
    create_parent(entry)?;
    // The contents reach the disk before the name does, or a power cut could
    // leave an entry that exists and is empty. A folder has thousands of files,
    // so there one flush of the whole file system is quicker.
    let flush = |file: File| match finished.is_dir() {
        true => Ok(rustix::fs::syncfs(file)?),
        false => file.sync_all(),
    };
    File::open(finished)
        .and_then(flush)
        .cannot("write", finished)?;
    fs::rename(finished, entry).cannot("create", entry)
}

pub(crate) fn create_parent(path: &Path) -> Result<(), Error> {
    let parent = path.parent().expect("the path is inside the cache");
    fs::create_dir_all(parent).cannot("create", parent)
}
