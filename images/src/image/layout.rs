//! Container images: the OCI layout, and what `docker save` writes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::platform::{Choice, Platform};
use super::unpack::{Tree, Whiteouts};
use crate::source::sha256_of;
use crate::{compression, config, paths};

const DOCKER_INDEX: &str = "manifest.json";
const OCI_INDEX: &str = "index.json";
/// The files that name all the others.
pub(super) const INDEXES: [&str; 2] = [DOCKER_INDEX, OCI_INDEX];

const MAX_JSON: u64 = 16 << 20;
/// How many indexes may lie on the way to a manifest.
const MAX_NESTING: usize = 8;

/// The annotation of an entry that is about an image, such as an attestation.
const REFERENCE: &str = "vnd.docker.reference.type";
/// The types of an image's configuration. Signatures and other artifacts have their own.
const CONFIG_TYPES: [&str; 2] = [
    "application/vnd.oci.image.config.v1+json",
    "application/vnd.docker.container.image.v1+json",
];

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
#[serde(rename_all = "camelCase")]
struct Descriptor {
    digest: String,
    media_type: Option<String>,
    platform: Option<Platform>,
    annotations: Option<BTreeMap<String, String>>,
}

#[derive(Deserialize)]
struct Config {
    #[serde(flatten)]
    platform: Platform,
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

    fn is_reference(&self) -> bool {
        (self.annotations.as_ref()).is_some_and(|it| it.contains_key(REFERENCE))
    }

    fn configures_image(&self) -> bool {
        (self.media_type.as_deref()).is_none_or(|it| CONFIG_TYPES.contains(&it))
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
        let mut search = Search {
            folder,
            seen: BTreeSet::new(),
            choice: Choice::new(),
        };
        if folder.join(DOCKER_INDEX).exists() {
            for parts in json::<Vec<Parts>>(folder, DOCKER_INDEX.as_ref())? {
                search.offer(parts, None)?;
            }
        } else {
            search.follow(OCI_INDEX.as_ref(), None, 0)?;
        }
        search.choice.only()
    }

    pub fn apply(&self, tree: &mut Tree) -> io::Result<()> {
        self.layers.iter().try_for_each(|layer| {
            with_part(self.folder, layer, |tar| tree.add(tar, Whiteouts::Remove))
        })
    }
}

/// A walk through all that a layout lists.
struct Search<'a> {
    folder: &'a Path,
    /// An image is listed once for each of its tags.
    seen: BTreeSet<PathBuf>,
    choice: Choice<Layout<'a>>,
}

impl Search<'_> {
    /// Reads the index or manifest at `path`, which lies below `depth` indexes.
    fn follow(&mut self, path: &Path, listed_as: Option<Platform>, depth: usize) -> io::Result<()> {
        if depth > MAX_NESTING {
            return Err(io::Error::other("its indexes lead to no image"));
        }
        let listing: Listing = json(self.folder, path)?;
        if let Some(config) = listing.config.filter(Descriptor::configures_image) {
            let layers = listing.layers.iter().map(Descriptor::path).collect();
            let config = config.path();
            return self.offer(Parts { config, layers }, listed_as);
        }
        for entry in (listing.manifests.into_iter()).filter(|entry| !entry.is_reference()) {
            let path = entry.path();
            match entry.platform {
                // The files of other platforms are often left out.
                Some(other) if !other.is_ours() => self.choice.pass_over(&other),
                ours if self.seen.insert(path.clone()) => self.follow(&path, ours, depth + 1)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn offer(&mut self, parts: Parts, listed_as: Option<Platform>) -> io::Result<()> {
        let Config { platform, config } = json(self.folder, &parts.config)?;
        let environment = config.and_then(|process| process.environment);
        let image = Layout {
            folder: self.folder,
            layers: parts.layers,
            environment: environment.unwrap_or_default(),
        };
        // Often only the index has the variant.
        let listed_as = listed_as.filter(|_| platform.is_ours());
        self.choice.offer(&listed_as.unwrap_or(platform), image);
        Ok(())
    }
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
