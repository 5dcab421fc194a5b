//! The options for the user's own software, and `cxlpod image`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use cxlpod_images::{Cache, Image};
use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Share, Software, User};

#[derive(Args)]
pub struct SoftwareOptions {
    /// The root file system: a folder, a tar, or an OCI or docker image [default: the host's programs]
    #[arg(long, value_name = "PATH")]
    image: Option<PathBuf>,
    /// The nodes' kernel: a vmlinux, a bzImage or a build folder [default: cxlpod's own]
    #[arg(long, value_name = "PATH")]
    kernel: Option<PathBuf>,
    /// Add to the kernel's arguments; can be repeated
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    append: Vec<String>,
    /// Load a .ko, or what a folder's source builds, in each node; can be repeated
    #[arg(long, value_name = "PATH")]
    module: Vec<PathBuf>,
    /// If node N panics, write its memory to DIR/nN.core
    #[arg(long, value_name = "DIR")]
    dump_on_panic: Option<PathBuf>,
    /// Give the nodes a host folder, writable unless it ends in :ro; can be repeated
    #[arg(long, value_name = "HOST[:GUEST][:ro]")]
    share: Vec<OsString>,
    /// Give the nodes your whole home folder, under their private layer
    #[arg(long)]
    home: bool,
    #[command(flatten)]
    user: UserOption,
    #[command(flatten)]
    environment: Environment,
    /// Keep what node N writes to /results in DIR/nN
    #[arg(long, value_name = "DIR")]
    collect: Option<PathBuf>,
    /// Show the nodes' consoles on stderr
    #[arg(long)]
    console: bool,
    /// Add node N's console to DIR/nN.log
    #[arg(long, value_name = "DIR")]
    console_log: Option<PathBuf>,
}

impl SoftwareOptions {
    pub fn software(&self) -> Software {
        let mut software = Software::default();
        software.image = self.image.clone();
        software.kernel = self.kernel.clone();
        (software.append, software.modules) = (self.append.clone(), self.module.clone());
        software.dump_on_panic = self.dump_on_panic.clone();
        software.shares = self.share.iter().map(|text| Share::parse(text)).collect();
        (software.home, software.user) = (self.home, self.user.user());
        software.environment = self.environment.variables();
        software.collect = self.collect.clone();
        software.console = self.console;
        software.console_log = self.console_log.clone();
        software
    }
}

#[derive(Args)]
pub struct UserOption {
    /// Run commands as this user, or with no name as yourself [default: root, or what `up` was given]
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = "")]
    user: Option<OsString>,
}

impl UserOption {
    pub fn user(&self) -> Option<User> {
        let named = |name: OsString| {
            if name.is_empty() {
                User::Caller
            } else {
                User::Named(name)
            }
        };
        self.user.clone().map(named)
    }
}

#[derive(Args)]
pub struct Environment {
    /// Set a variable in the nodes, to its value here if none is given; can be repeated
    #[arg(long, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(variable))]
    env: Vec<(OsString, Option<OsString>)>,
}

impl Environment {
    /// One that has no value, and is not set here, is left out.
    pub fn variables(&self) -> Vec<(OsString, OsString)> {
        let given = self.env.iter().cloned();
        let valued = given.filter_map(|(name, value)| {
            let value = value.or_else(|| std::env::var_os(&name))?;
            Some((name, value))
        });
        valued.collect()
    }
}

fn variable(text: OsString) -> Result<(OsString, Option<OsString>), &'static str> {
    let parts = text.as_bytes().splitn(2, |&byte| byte == b'=');
    let mut parts = parts.map(|part| OsStr::from_bytes(part).to_owned());
    let name = parts.next().filter(|name| !name.is_empty());
    Ok((name.ok_or("give NAME or NAME=VALUE")?, parts.next()))
}

#[derive(clap::Subcommand)]
pub enum ImageCommand {
    /// Make a minimal image of this machine's Debian release, from its apt sources
    Build {
        /// What to install
        #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = package)]
        packages: Vec<String>,
        /// The tar to write, which is compressed if its name ends in .gz, .xz or .zst
        #[arg(long, value_name = "FILE", default_value = "cxlpod-image.tar")]
        out: PathBuf,
    },
}

/// mmdebstrap would take other text for a path or a pattern.
fn package(text: &str) -> Result<String, &'static str> {
    let name = text.trim().to_ascii_lowercase();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "+-.:=~/".contains(c);
    match name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(is_plain) {
        true => Ok(name),
        false => Err("give names of packages, such as fio,rocksdb-tools"),
    }
}

pub fn image(ImageCommand::Build { packages, out }: ImageCommand) -> anyhow::Result<u8> {
    Image::build_debian(&Cache::locate()?, &packages, &out)?;
    say(format_args!("made an image for --image {}", out.display()));
    Ok(0)
}
