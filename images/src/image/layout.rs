//! Container images: the OCI layout, and what `docker save` writes.

use std::io;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::unpack::{Tree, Whiteouts};
use crate::source::sha256_of;
use crate::{compression, config, paths};

const DOCKER_INDEX: &str = "manifest.json";
const OCI_INDEX: &str = "index.json";
/// The files that name all the others.
pub(super) const INDEXES: [&str; 2] = [DOCKER_INDEX, OCI_INDEX];

const ARCHITECTURE: &str = "amd64";
const MAX_JSON: u64 = 16 << 20;
/// How many indexes may lie on the way to a manifest.
const MAX_NESTING: usize = 8;

/// An image's files, by their paths in the layout.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Parts {
    config: PathBuf,
    layers: Vec<PathBuf>,
}

/// An OCI index, which has the first field, or a manifest, which has the others.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Listing {
    manifests: Vec<Descriptor>,
    config: Option<Descriptor>,
    layers: Vec<Descriptor>,
}

#[derive(Deserialize)]
struct Descriptor {
    digest: String,
    platform: Option<Config>,
}

#[derive(Deserialize)]
struct Config {
    architecture: Option<String>,
    config: Option<Process>,
}

#[derive(Deserialize)]
struct Process {
    #[serde(rename = "Env")]
    environment: Option<Vec<String>>,
}

impl Descriptor {
    fn path(&self) -> PathBuf {
        Path::new("blobs").join(self.digest.replacen(':', "/", 1))
    }
}

impl Config {
    fn foreign_architecture(&self) -> Option<&str> {
        let name = self.architecture.as_deref();
        name.filter(|name| ![ARCHITECTURE, ""].contains(name))
    }
}

pub(super) struct Layout<'a> {
    folder: &'a Path,
    layers: Vec<PathBuf>,
    /// As `NAME=VALUE`.
    pub environment: Vec<String>,
}

impl<'a> Layout<'a> {
    /// A root file system may have a `manifest.json` of its own, but not beside these and no `/usr`.
    pub fn is_in(folder: &Path) -> bool {
        let has = |name| folder.join(name).symlink_metadata().is_ok();
        has("oci-layout") || has(DOCKER_INDEX) && !["bin", "etc", "usr"].into_iter().any(has)
    }

    pub fn read(folder: &'a Path) -> io::Result<Self> {
        let parts = match folder.join(DOCKER_INDEX).exists() {
            true => only(json(folder, DOCKER_INDEX.as_ref())?)?,
            false => oci_parts(folder)?,
        };
        let config: Config = json(folder, &parts.config)?;
        if let Some(other) = config.foreign_architecture() {
            let problem = format!("it is for {other:?}, and nodes are {ARCHITECTURE}");
            return Err(io::Error::other(problem));
        }
        let environment = config.config.and_then(|process| process.environment);
        Ok(Self {
            folder,
            layers: parts.layers,
            environment: environment.unwrap_or_default(),
        })
    }

    pub fn apply(&self, tree: &mut Tree) -> io::Result<()> {
        self.layers.iter().try_for_each(|layer| {
            with_part(self.folder, layer, |tar| tree.add(tar, Whiteouts::Remove))
        })
    }
}

fn oci_parts(folder: &Path) -> io::Result<Parts> {
    let mut path = PathBuf::from(OCI_INDEX);
    for _ in 0..=MAX_NESTING {
        let mut listing: Listing = json(folder, &path)?;
        if let Some(config) = listing.config {
            return Ok(Parts {
                config: config.path(),
                layers: listing.layers.iter().map(Descriptor::path).collect(),
            });
        }
        let is_foreign = |platform: &Config| platform.foreign_architecture().is_some();
        let images = &mut listing.manifests;
        images.retain(|image| !image.platform.as_ref().is_some_and(is_foreign));
        // An image is listed once for each of its tags.
        images.dedup_by_key(|image| image.path());
        path = only(listing.manifests)?.path();
    }
    Err(io::Error::other("its indexes lead to no image"))
}

fn only<T>(images: Vec<T>) -> io::Result<T> {
    let count = images.len();
    let [image] = images.try_into().map_err(|_| {
        io::Error::other(format!(
            "it holds {count} images for {ARCHITECTURE}; save exactly one"
        ))
    })?;
    Ok(image)
}

fn json<T: DeserializeOwned>(folder: &Path, name: &Path) -> io::Result<T> {
    with_part(folder, name, |file| {
        let bytes = compression::read(file, MAX_JSON)?;
        Ok(serde_json::from_str(&config::decode(&bytes))?)
    })
}

/// Runs `action` on a file of the layout, and then checks it if it is named after its digest.
fn with_part<T>(
    folder: &Path,
    name: &Path,
    action: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let checked = paths::resolve(folder, name).and_then(|file| {
        if !file.is_file() {
            return Err(io::Error::other("it is missing"));
        }
        let result = action(&file)?;
        match name.strip_prefix("blobs/sha256") {
            Ok(digest) if digest.as_os_str() != &*sha256_of(&file)? => {
                Err(io::Error::other("it does not match its digest"))
            }
            _ => Ok(result),
        }
    });
    checked.map_err(|cause| io::Error::other(format!("its part {name:?}: {cause}")))
}
