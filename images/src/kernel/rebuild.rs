//! Running make in a user's build folder whose source has changed.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{Access, access};

use super::surroundings::{BZIMAGE, has_built, users_toolchain};
use super::{Kernel, entry};
use crate::error::{Context, Error};
use crate::job::{self, Job};
use crate::{Cache, cache, kbuild, paths};

/// Several times what Linux has.
const MAX_FILES: usize = 1_000_000;

const SOURCE_ENDINGS: [&str; 5] = [".c", ".h", ".S", ".rs", ".tbl"];
const RECIPES: [&str; 3] = ["Makefile", "Kbuild", "Kconfig"];

impl Kernel {
    /// Builds again in the folder at `path`, if it is a build folder and its source has been edited.
    /// Returns a warning if that is due and cannot be done.
    pub fn rebuild(cache: &Cache, path: &Path) -> Result<Option<String>, Error> {
        let Ok(folder) = path.canonicalize() else {
            return Ok(None);
        };
        // A build with O= has a link to its source.
        let source = Some(folder.join("source"))
            .filter(|it| it.is_dir())
            .unwrap_or(folder.clone());
        let config = fs::read_to_string(folder.join(".config"));
        let (Ok(config), true) = (config, source.join("init/main.c").is_file()) else {
            return Ok(None);
        };
        let mark = entry(
            cache,
            "built",
            &cache::key(&[folder.as_os_str().as_encoded_bytes()]),
        );
        let Some(built) = last_build(&folder.join("vmlinux"), &mark) else {
            return Ok(None);
        };
        if !has_changed(&source, built)? && modified(&folder.join(".config")) <= Some(built) {
            return Ok(None);
        }

        let toolchain = users_toolchain(&config);
        let problem = if access(&folder, Access::WRITE_OK).is_err() {
            "you cannot write there"
        } else if !has_built(&compiler(&toolchain), &config) {
            "another compiler has built it; set CC or LLVM"
        } else {
            return make(cache, &folder, &config, toolchain, &mark).map(|()| None);
        };
        Ok(Some(format!(
            "{} is older than its source, and boots as it is: {problem}",
            path.display()
        )))
    }
}

fn modified(file: &Path) -> Option<SystemTime> {
    file.metadata().and_then(|it| it.modified()).ok()
}

/// Since when an edit is news. Our `mark` has the start of our last build as its time, and its end as
/// its change time. That build may have had no reason to link the kernel.
fn last_build(vmlinux: &Path, mark: &Path) -> Option<SystemTime> {
    let linked = vmlinux.metadata().ok()?;
    let is_later =
        |it: &fs::Metadata| (it.ctime(), it.ctime_nsec()) >= (linked.mtime(), linked.mtime_nsec());
    mark.metadata()
        .ok()
        .filter(is_later)
        .unwrap_or(linked)
        .modified()
        .ok()
}

/// The compiler that make runs with these arguments.
fn compiler(toolchain: &[String]) -> String {
    let value = |name| toolchain.iter().find_map(|it| it.strip_prefix(name));
    match (value("CC="), value("LLVM=")) {
        (Some(cc), _) => cc.to_owned(),
        (None, Some(folder)) if folder.ends_with('/') => format!("{folder}clang"),
        (None, Some(version)) if version.starts_with('-') => format!("clang{version}"),
        (None, Some(_)) => "clang".to_owned(),
        (None, None) => "gcc".to_owned(),
    }
}

fn has_changed(source: &Path, since: SystemTime) -> Result<bool, Error> {
    let is_built =
        |name: &str| name.starts_with('.') || name.ends_with(".mod.c") || name == "generated";
    let files = paths::files_below(source, MAX_FILES, is_built).cannot("read", source)?;
    let is_edited = |file: &Path| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let is_named_so = SOURCE_ENDINGS.iter().any(|it| name.ends_with(it))
            || RECIPES.iter().any(|it| name.starts_with(it));
        // Kbuild keeps the command of each file that it has made.
        is_named_so
            && modified(file) > Some(since)
            && !file.with_file_name(format!(".{name}.cmd")).exists()
    };
    Ok(files.is_none_or(|files| files.iter().any(|it| is_edited(it))))
}

fn make(
    cache: &Cache,
    folder: &Path,
    config: &str,
    toolchain: Vec<String>,
    mark: &Path,
) -> Result<(), Error> {
    let job = Job::start(cache, "own-kernel")?;
    // It is made first, so that an edit during the build is newer.
    let started = job.path("started");
    File::create(&started).cannot("create", &started)?;
    let mut make = kbuild::make_in(&job, folder)?;
    make.args(toolchain).arg("vmlinux");
    make.args(folder.join(BZIMAGE).exists().then_some("bzImage"));
    make.args(config.contains("\nCONFIG_MODULES=y").then_some("modules"));
    job.run_announced(&format!("building {}", folder.display()), &mut make)?;
    job::create_parent(mark)?;
    job.publish(&started, mark)
}
