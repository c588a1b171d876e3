//! The last global policies that an older gateway can read, kept on the root ConfigMap so that they
//! outlast the operator's process.

use std::sync::Arc;

use keygate_snapshot::current::Policies;
use kube::api::ObjectMeta;

const ANNOTATION: &str = "keygate.dev/earlier-global-policies";
/// They are written again with every revision.
const MAX_BYTES: usize = 32 * 1024;

pub(super) fn read(root: &ObjectMeta) -> Option<Arc<Policies>> {
    serde_json::from_str(root.annotations.as_ref()?.get(ANNOTATION)?).ok()
}

pub(super) fn write(mut root: ObjectMeta, earlier: Option<&Policies>) -> ObjectMeta {
    let json = earlier.and_then(|policies| serde_json::to_string(policies).ok());
    match json.filter(|json| json.len() <= MAX_BYTES) {
        Some(json) => {
            drop(root.annotations.get_or_insert_default().insert(ANNOTATION.into(), json))
        }
        None => root.annotations.iter_mut().for_each(|all| drop(all.remove(ANNOTATION))),
    }
    root
}
