//! The source tree of the `files` suite, which is the same in every run.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use crate::tools::{self, GIT, TAR};
use crate::workloads::Random;

/// How many nodes build it. Each has a folder of sources, named after it.
pub const PARTS: usize = 4;

const HEADERS: usize = 4;
const FILES_IN_A_FOLDER: usize = 20;
const SEED: u64 = 1;

/// Every file's modification time: long before git's index is written, so that git trusts that.
const MODIFIED: Duration = Duration::from_secs(1_700_000_000);

/// The path and the text of each file. The headers come first, and each part's sources are in order.
pub struct Tree(Vec<(String, String)>);

impl Tree {
    pub fn new(files: usize) -> Self {
        let mut random = Random::new(SEED);
        let headers = (0..HEADERS).map(|file| (format!("include/{file}.h"), 8));
        let sources = (0..files - HEADERS).map(|file| {
            let folder = file / PARTS / FILES_IN_A_FOLDER;
            (format!("{}/{folder:02}/{file:04}.c", file % PARTS), 200)
        });
        let files = (headers.chain(sources)).map(|(path, lines)| (path, text(&mut random, lines)));
        Self(files.collect())
    }

    pub fn write(&self, root: &Path) -> io::Result<()> {
        self.0.iter().try_for_each(|(path, text)| {
            let path = root.join(path);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            let mut file = File::create(path)?;
            file.write_all(text.as_bytes())?;
            file.set_modified(UNIX_EPOCH + MODIFIED)
        })
    }

    /// What `files.mk` makes of one part.
    pub fn program(&self, part: usize) -> String {
        let (headers, sources) = self.0.split_at(HEADERS);
        let headers = Vec::from_iter(headers.iter().map(|(_, text)| text.as_str())).join(" ");
        let sources = sources.iter().skip(part).step_by(PARTS);
        sources
            .map(|(_, text)| format!("{text} {headers}\n"))
            .collect()
    }
}

/// Up to `lines` of about 30 bytes. The last has no newline, which make 4.3 only sometimes drops.
fn text(random: &mut Random, lines: u64) -> String {
    let lines = (0..=random.below(lines))
        .map(|_| format!("int v{:016x} = {};", random.word(), random.below(1000)));
    Vec::from_iter(lines).join("\n")
}

/// Packs the tree at `root`, if tar is installed.
pub fn pack(root: &Path, archive: &Path) -> io::Result<()> {
    let Some(tar) = TAR.find() else {
        return Ok(());
    };
    let mut tar = Command::new(tar);
    tar.env_remove("TAR_OPTIONS");
    tar.args(["--sort=name", "--force-local", "-cf"])
        .arg(archive);
    tools::run(tar.arg("-C").arg(root).arg("."))
}

/// Commits the tree at `root` to a new `repository`, if git is installed. Its index compares sizes
/// and modification times only, so it holds for any copy that tar unpacks.
pub fn commit(root: &Path, repository: &Path) -> io::Result<()> {
    let Some(git) = GIT.find() else {
        return Ok(());
    };
    let steps = [
        "init --template=",
        "config core.checkStat minimal",
        "config core.trustCtime false",
        "add .",
        "-c user.name=bench -c user.email=bench@example.org commit -m Tree",
        "repack -ad",
    ];
    steps.into_iter().try_for_each(|step| {
        let mut git = Command::new(&git);
        git.env_clear().env("GIT_CONFIG_NOSYSTEM", "1");
        git.env("GIT_DIR", repository).env("GIT_WORK_TREE", root);
        tools::run(git.current_dir(root).args(step.split(' ')))
    })
}
