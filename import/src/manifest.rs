//! Writes a Kubernetes object as a file.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::yaml::Yaml;

/// Every object that an import from Azure writes has this annotation.
pub(crate) const AZURE_ID: &str = "keygate.dev/azure-id";
/// Client-side `kubectl apply` keeps a copy of the object in an annotation of at most 256 KiB.
const MAX_TEXT_BYTES: usize = 200 * 1024;
const MAX_GZIP_BYTES: usize = 1 << 20;

/// An output file. This type has no `Debug`, since the text may hold keys.
#[non_exhaustive]
pub struct File {
    /// Relative to the output folder.
    pub path: String,
    pub text: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NamespacedName {
    /// If empty, the manifest names no namespace, and `kubectl` chooses one.
    pub namespace: String,
    pub name: String,
}

impl NamespacedName {
    pub(crate) fn metadata(&self) -> Yaml {
        Yaml::of("name", &self.name).with_nonempty("namespace", &self.namespace)
    }

    /// A reference to this object, as an object in `namespace` would write it.
    pub(crate) fn reference_from(&self, namespace: &str) -> Yaml {
        Yaml::of("name", &self.name)
            .with_some("namespace", (self.namespace != namespace).then_some(&self.namespace))
    }
}

pub(crate) fn manifest(
    kind: &str,
    object: &NamespacedName,
    annotations: Yaml,
    spec: Yaml,
) -> String {
    let metadata = object.metadata().with_nonempty("annotations", annotations);
    let head = Yaml::of("apiVersion", "keygate.dev/v1alpha1").with("kind", kind);
    head.with("metadata", metadata).with("spec", spec).document()
}

pub(crate) fn file(folder: &str, object: &NamespacedName, text: String) -> File {
    File { path: format!("{folder}/{}.yaml", object.name), text }
}

/// An ApiDocument's `spec`. `None` if `text` is too large even when it is compressed.
pub(crate) fn document(api: &str, text: &str) -> Option<Yaml> {
    let spec = Yaml::of("api", Yaml::of("name", api));
    let escapes =
        text.matches(['"', '\n', '\\']).count() + 5 * text.matches(['<', '>', '&']).count();
    if text.len() + escapes <= MAX_TEXT_BYTES {
        return Some(spec.with("text", format!("{}\n", text.trim_matches('\n').trim_end())));
    }
    let mut packer = GzEncoder::new(Vec::new(), Compression::best());
    packer.write_all(text.as_bytes()).ok()?;
    let packed = STANDARD.encode(packer.finish().ok()?);
    (packed.len() <= MAX_GZIP_BYTES).then(|| spec.with("gzip", packed))
}

/// Whether `path` is valid as an Api's `path`.
pub(crate) fn is_path(path: &str) -> bool {
    let is_segment = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"._~:@$+,=-".contains(&b))
    };
    path.is_empty() || path.len() <= 512 && path.split('/').all(is_segment)
}
