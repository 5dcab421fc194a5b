//! `cxlpod kernel`: building the guest kernel, and finding its files.

use std::io::Write;
use std::path::PathBuf;

use cxlpod_images::{Cache, Guest, Recipe};
use cxlpod_vmm::stdio::{Blocking, say};

/// What to do with the guest kernel.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Build a guest kernel and select it for later pods
    ///
    /// Without options this selects the default kernel again. The variables
    /// CXLPOD_KERNEL_SOURCE and CXLPOD_KERNEL_CONFIG stand in for the options;
    /// on any other command they override the selection for that command alone.
    Build {
        /// A tarball of Linux 6.12 or later [default: Debian's 6.12, else the newest on kernel.org]
        #[arg(long, value_name = "TARBALL")]
        source: Option<PathBuf>,
        /// Kernel options to apply on top of cxlpod's own; can be repeated
        #[arg(long, value_name = "FRAGMENT")]
        config: Vec<PathBuf>,
        /// Add KASAN, lockdep and the kernel's checks of its pages and lists
        #[arg(long)]
        debug: bool,
    },
    /// Print where a file of the selected kernel is, building it if need be
    Path {
        /// The file to find
        #[arg(value_enum, default_value_t = Part::Vmlinux)]
        part: Part,
    },
    /// Print a name for the selected kernel, under which CI can keep the cache
    Key,
}

/// A file of the guest.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    /// The kernel that nodes boot
    Vmlinux,
    /// The same kernel with its debug information, for gdb or drgn
    Symbols,
    /// The same kernel, for boot loaders
    Bzimage,
    /// The archive with the agent and the DPC module
    Initramfs,
    /// The tree to build modules against, with `make -C`
    ModuleTree,
}

/// Carries out `command`.
pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Build {
            source,
            config,
            debug,
        } => {
            let cache = Cache::locate()?;
            let recipe = Recipe::default().with_environment(&cache)?;
            let mut recipe = recipe.with(&cache, source.as_deref(), &config)?;
            if debug {
                recipe = recipe.checking_itself();
            }
            let guest = Guest::build(&cache, &recipe)?;
            recipe.select(&cache)?;
            say(format_args!("pods now boot {}", guest.vmlinux.display()));
        }
        Command::Path { part } => {
            let guest = Guest::prepare()?;
            let path = match part {
                Part::Vmlinux => guest.vmlinux,
                Part::Symbols => guest.symbols().vmlinux,
                Part::Bzimage => guest.bzimage,
                Part::Initramfs => guest.initramfs,
                Part::ModuleTree => guest.module_tree,
            };
            writeln!(Blocking::stdout(), "{}", path.display())?;
        }
        Command::Key => {
            let cache = Cache::locate()?;
            let key = Guest::key(&cache, &Recipe::current(&cache)?)?;
            writeln!(Blocking::stdout(), "{key}")?;
        }
    }
    Ok(())
}
