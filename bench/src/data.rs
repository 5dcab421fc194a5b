//! The files that the nodes work on. They are made on the host, where that is quickest.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cxlpod_vmm::{Needs, PodConfig, Scratch};

use crate::workloads::{PAGE, Random};

/// Tells this program, when it runs again in the carrier, where the files are.
const VARIABLE: &str = "CXLPOD_BENCH_DATA";

/// A store, and a working folder with this program in it.
pub(crate) struct Data {
    root: PathBuf,
    _scratch: Option<Scratch>,
}

impl Data {
    /// Makes the folders and has `fill` make their files, unless that was done outside the carrier.
    pub fn prepare(fill: impl FnOnce(&Self) -> io::Result<()>) -> io::Result<Self> {
        if let Some(root) = std::env::var_os(VARIABLE) {
            return Ok(Self {
                root: root.into(),
                _scratch: None,
            });
        }
        let scratch = Scratch::new()?;
        let data = Self {
            root: scratch.path().into(),
            _scratch: Some(scratch),
        };
        fs::create_dir(data.store())?;
        fs::create_dir(data.folder())?;
        fs::copy(std::env::current_exe()?, data.folder().join("cxlpod"))?;
        fill(&data).map(|()| data)
    }

    pub fn store(&self) -> PathBuf {
        self.root.join("store")
    }

    /// The NFS peer's store.
    pub fn disk(&self) -> PathBuf {
        self.root.join("disk")
    }

    pub fn folder(&self) -> PathBuf {
        self.root.join("work")
    }

    /// What the carrier needs, if the largest pod is like this.
    pub fn needs(&self, pod: PodConfig) -> Needs {
        let mut needs = Needs::new(pod);
        needs
            .environment
            .push((VARIABLE.into(), self.root.clone().into()));
        needs
    }

    /// Gives a pod these files.
    pub fn lend(&self, config: &mut PodConfig) {
        (config.store, config.folder) = (Some(self.store()), Some(self.folder()));
    }

    /// Makes a file of noise in the store, in which every page starts with its own number.
    pub fn make_file(&self, name: impl AsRef<Path>, bytes: u64) -> io::Result<()> {
        let path = self.store().join(name);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = io::BufWriter::with_capacity(32 * PAGE, File::create(path)?);
        let (mut page, mut random) = ([0; PAGE], Random::new(bytes));
        for index in 0..bytes / PAGE as u64 {
            let words = page.as_chunks_mut().0;
            words.fill_with(|| random.word().to_le_bytes());
            words[0] = index.to_le_bytes();
            file.write_all(&page)?;
        }
        file.flush()
    }
}
