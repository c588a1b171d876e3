//! An object as a file.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::yaml::Yaml;

/// Every file that an import of Azure writes for an object has this annotation.
pub(crate) const AZURE_ID: &str = "keygate.dev/azure-id";
/// A plain `kubectl apply` keeps a copy of the object, of 256 KiB at most.
const LONGEST_TEXT: usize = 200 * 1024;
const LONGEST_GZIP: usize = 1 << 20;

/// It has no `Debug`, since it may hold keys.
#[non_exhaustive]
pub struct File {
    /// From the top of the folder that it is written to.
    pub path: String,
    pub text: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    /// Empty for whichever it is applied in.
    pub namespace: String,
    pub name: String,
}

impl Address {
    pub(crate) fn metadata(&self) -> Yaml {
        Yaml::of("name", &self.name).with_any("namespace", &self.namespace)
    }

    /// As an object in `namespace` refers to it.
    pub(crate) fn seen_from(&self, namespace: &str) -> Yaml {
        Yaml::of("name", &self.name)
            .with_some("namespace", (self.namespace != namespace).then_some(&self.namespace))
    }
}

pub(crate) fn manifest(kind: &str, address: &Address, annotations: Yaml, spec: Yaml) -> String {
    let metadata = address.metadata().with_any("annotations", annotations);
    let head = Yaml::of("apiVersion", "keygate.dev/v1alpha1").with("kind", kind);
    head.with("metadata", metadata).with("spec", spec).document()
}

pub(crate) fn file(folder: &str, address: &Address, text: String) -> File {
    File { path: format!("{folder}/{}.yaml", address.name), text }
}

/// An ApiDocument's `spec`. `None` if `text` is too large even when it is compressed.
pub(crate) fn document(api: &str, text: &str) -> Option<Yaml> {
    let spec = Yaml::of("api", Yaml::of("name", api));
    let escapes =
        text.matches(['"', '\n', '\\']).count() + 5 * text.matches(['<', '>', '&']).count();
    if text.len() + escapes <= LONGEST_TEXT {
        return Some(spec.with("text", format!("{}\n", text.trim_matches('\n').trim_end())));
    }
    let mut packer = GzEncoder::new(Vec::new(), Compression::best());
    packer.write_all(text.as_bytes()).ok()?;
    let packed = STANDARD.encode(packer.finish().ok()?);
    (packed.len() <= LONGEST_GZIP).then(|| spec.with("gzip", packed))
}

/// Whether an Api's `path` may be this.
pub(crate) fn is_path(path: &str) -> bool {
    let is_segment = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"._~:@$+,=-".contains(&b))
    };
    path.is_empty() || path.len() <= 512 && path.split('/').all(is_segment)
}
