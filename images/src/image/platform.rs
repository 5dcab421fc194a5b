//! Choosing, among the images of a layout, the one that nodes can run.

use std::collections::BTreeSet;
use std::io;

use serde::Deserialize;

const OURS: &str = "linux/amd64";
/// What an attestation gives as its platform.
const NONE: &str = "unknown/unknown";

/// What an image is for. A part that is left out counts as ours.
#[derive(Deserialize)]
pub(super) struct Platform {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
}

impl Platform {
    pub fn is_ours(&self) -> bool {
        self.name() == OURS
    }

    fn name(&self) -> String {
        let os = given_or(&self.os, "linux");
        format!("{os}/{}", given_or(&self.architecture, "amd64"))
    }
}

fn given_or<'a>(part: &'a Option<String>, default: &'a str) -> &'a str {
    (part.as_deref().filter(|it| !it.is_empty())).unwrap_or(default)
}

pub(super) struct Choice<T> {
    /// Each with its variant.
    ours: Vec<(String, T)>,
    others: BTreeSet<String>,
}

impl<T> Choice<T> {
    pub fn new() -> Self {
        Self {
            ours: Vec::new(),
            others: BTreeSet::new(),
        }
    }

    pub fn offer(&mut self, platform: &Platform, image: T) {
        let variant = given_or(&platform.variant, "v1").to_owned();
        match platform.is_ours() {
            true => self.ours.push((variant, image)),
            false => self.pass_over(platform),
        }
    }

    pub fn pass_over(&mut self, platform: &Platform) {
        let name = platform.name().escape_debug().to_string();
        self.others.extend((name != NONE).then_some(name));
    }

    /// The image of the lowest variant, which asks least of the CPU.
    pub fn only(mut self) -> io::Result<T> {
        let lowest = self.ours.iter().map(|(variant, _)| variant).min().cloned();
        (self.ours).retain(|(variant, _)| Some(variant) == lowest.as_ref());
        let others = Vec::from_iter(self.others).join(", ");
        Err(io::Error::other(match self.ours.len() {
            1 => return Ok(self.ours.remove(0).1),
            0 if others.is_empty() => "it holds no image".to_owned(),
            0 => format!("it holds no image for {OURS}, only for {others}"),
            count => format!("it holds {count} images for {OURS}; save exactly one"),
        }))
    }
}
