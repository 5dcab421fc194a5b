//! Which kernel to use: a source and the user's own options.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::cache::{Cache, path_from_env};
use crate::config::Options;
use crate::error::{Context, Error};
use crate::job::Job;
use crate::source::Tarball;

/// The cache entry that holds the selected recipe: the tarball's path, its
/// digest and the options, with a zero byte between them. The first two are
/// empty for the default source.
const SELECTED: &str = "selected";

/// How a kernel differs from the default one.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    pub(crate) tarball: Option<Tarball>,
    pub(crate) options: Options,
}

impl Recipe {
    /// The recipe that a pod boots: the [selected](Self::select) one, with
    /// what the environment overrides.
    pub fn current(cache: &Cache) -> Result<Self, Error> {
        Self::selected(cache)?.with_environment(cache)
    }

    /// This recipe [`with`](Self::with) `CXLPOD_KERNEL_SOURCE` and
    /// `CXLPOD_KERNEL_CONFIG`.
    pub fn with_environment(self, cache: &Cache) -> Result<Self, Error> {
        let source = path_from_env("CXLPOD_KERNEL_SOURCE");
        let fragment = path_from_env("CXLPOD_KERNEL_CONFIG");
        self.with(cache, source.as_deref(), fragment.as_slice())
    }

    /// This recipe with `source` in place of its source and `fragments` in
    /// place of its options, as far as they are given.
    pub fn with(
        mut self,
        cache: &Cache,
        source: Option<&Path>,
        fragments: &[PathBuf],
    ) -> Result<Self, Error> {
        if !fragments.is_empty() {
            self.options = Options::default();
        }
        for fragment in fragments {
            let bytes = fs::read(fragment).cannot("read the config fragment", fragment)?;
            self.options.read(&fragment.to_string_lossy(), &bytes)?;
        }
        if let Some(source) = source {
            self.tarball = Some(Tarball::at(cache, source)?);
        }
        Ok(self)
    }

    /// This recipe with KASAN, lockdep and the kernel's other checks of itself, as far as its own
    /// options leave them on.
    pub fn checking_itself(mut self) -> Self {
        let mut options = Options::default();
        let fragment = include_bytes!("../../guest-kernel-config/debug.fragment");
        (options.read("debug.fragment", fragment)).expect("it is well formed");
        options.extend(&self.options);
        self.options = options;
        self
    }

    /// Makes this the recipe of later runs. They need neither the tarball nor
    /// the fragments, as long as the kernel stays in the cache.
    pub fn select(&self, cache: &Cache) -> Result<(), Error> {
        let (path, sha256) = match &self.tarball {
            Some(Tarball { path, sha256 }) => (path.as_os_str().as_bytes(), sha256.as_bytes()),
            None => Default::default(),
        };
        let record = [path, sha256, self.options.to_string().as_bytes()].join(&0);
        let job = Job::start(cache, "selection")?;
        job.publish(&job.file(SELECTED, record)?, &cache.join(SELECTED))
    }

    pub(crate) fn selected(cache: &Cache) -> Result<Self, Error> {
        let file = cache.join(SELECTED);
        let record = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            record => record.cannot("read", &file)?,
        };
        let mut fields = record.splitn(3, |&byte| byte == 0);
        let mut field = || fields.next().unwrap_or_default();
        let (path, sha256) = (field(), field());
        let mut options = Options::default();
        options.read(&file.to_string_lossy(), field())?;
        let tarball = (!path.is_empty()).then(|| Tarball {
            path: OsStr::from_bytes(path).into(),
            sha256: String::from_utf8_lossy(sha256).into_owned(),
        });
        Ok(Self { tarball, options })
    }

    /// The tarball to build from, or `None` if it has yet to be downloaded.
    pub fn source(&self, cache: &Cache) -> Option<PathBuf> {
        match &self.tarball {
            Some(tarball) => Some(tarball.path.clone()),
            None => Tarball::default_path(cache),
        }
    }

    /// How many options the user's fragments set.
    pub fn extra_options(&self) -> usize {
        self.options.len()
    }
}
