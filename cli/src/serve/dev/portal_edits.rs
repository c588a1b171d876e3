//! The objects that visitors created or changed in the portal, which `dev` applies on top of the
//! manifest files.

use jiff::Timestamp;
use keygate_portal::{Kind, Request, StoreError};
use keygate_snapshot::Name;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct PortalEdits {
    /// The manifests of objects that the portal created, oldest first.
    objects: Vec<Value>,
    /// Merge patches to objects in the files, oldest first. Each patch has its object's kind and
    /// name.
    patches: Vec<Value>,
    /// For each patch, what its object's file had in the patched fields when it was last read. An
    /// earlier version of keygate drops this list.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bases: Vec<Value>,
}

fn is_same(left: &Value, right: &Value) -> bool {
    left["kind"] == right["kind"]
        && ["name", "namespace"].iter().all(|f| left["metadata"][f] == right["metadata"][f])
}

impl PortalEdits {
    pub(crate) fn applied_to(&self, manifests: &[Value]) -> Vec<Value> {
        let mut all = manifests.to_vec();
        for patch in &self.rebased(manifests).patches {
            all.iter_mut().filter(|o| is_same(o, patch)).for_each(|o| json_patch::merge(o, patch));
        }
        all.extend(self.objects.iter().cloned());
        all
    }

    /// Returns a copy that follows what has changed in the files since each patch was made. Without
    /// that, a patch would hide every later edit of its fields.
    pub(super) fn rebased(&self, manifests: &[Value]) -> Self {
        let mut next = self.clone();
        if next.bases.len() != next.patches.len() {
            next.bases = vec![Value::Null; next.patches.len()];
        }
        for (patch, base) in next.patches.iter_mut().zip(&mut next.bases) {
            let Some(file) = manifests.iter().find(|object| is_same(object, patch)) else {
                continue;
            };
            if base.is_null() {
                *base = assumed_base(patch, file);
            }
            if let Some(spec) = patch.get_mut("spec") {
                keep_unedited(spec, &base["spec"], &file["spec"], "spec");
            }
            *base = fields_of(patch, file);
        }
        next
    }

    /// Returns a copy with one more write applied.
    pub(super) fn with_write(
        &self,
        manifests: &[Value],
        kind: Kind,
        name: &Name,
        write: Request,
    ) -> Result<Self, StoreError> {
        let id = json!({"kind": kind.to_string(), "metadata": {"namespace": name.namespace(), "name": name.name()}});
        let (mut next, is_in_a_file) =
            (self.rebased(manifests), manifests.iter().any(|object| is_same(object, &id)));
        match (write, next.objects.iter().position(|object| is_same(object, &id))) {
            (Request::Create(mut object), None) if !is_in_a_file => {
                object["metadata"]["creationTimestamp"] = json!(Timestamp::now());
                next.objects.push(object);
            }
            (Request::Create(_), _) => return Err(StoreError::Conflict),
            (Request::Patch(mut patch), _) if is_in_a_file => {
                json_patch::merge(&mut patch, &id);
                let file = manifests.iter().find(|object| is_same(object, &id));
                next.bases.extend(file.map(|file| fields_of(&patch, file)));
                next.patches.push(patch);
            }
            (_, _) if is_in_a_file => {
                return Err(StoreError::Refused(
                    "it is in a manifest file; remove it there".into(),
                ));
            }
            (Request::Patch(patch), Some(index)) => {
                json_patch::merge(&mut next.objects[index], &patch)
            }
            (Request::Delete, Some(index)) => drop(next.objects.remove(index)),
            (Request::Get, _) | (_, None) => return Err(StoreError::Missing),
        }
        Ok(next)
    }
}

/// The values that `file` has in the fields that `patch` sets.
fn fields_of(patch: &Value, file: &Value) -> Value {
    match patch.as_object() {
        Some(fields) => {
            let field = |(name, inner): (&String, _)| (name.clone(), fields_of(inner, &file[name]));
            fields.iter().map(field).collect()
        }
        None => file.clone(),
    }
}

/// For a patch whose base is not known: the file as it is, except that the portal only ever wrote a
/// `regenerate` number above the file's.
fn assumed_base(patch: &Value, file: &Value) -> Value {
    let mut base = fields_of(patch, file);
    let numbers = base.pointer_mut("/spec/keys/regenerate").and_then(Value::as_object_mut);
    for (slot, number) in numbers.into_iter().flatten() {
        let patched = patch["spec"]["keys"]["regenerate"][slot].as_u64().unwrap_or(0);
        *number = number.as_u64().unwrap_or(0).min(patched.saturating_sub(1)).into();
    }
    base
}

/// A field that was edited in the file leaves the patch, so the later change wins, as it would in a
/// cluster. A `regenerate` number stays, and rises by as much as the file's has.
fn keep_unedited(patch: &mut Value, base: &Value, file: &Value, parent: &str) {
    let Some(fields) = patch.as_object_mut() else { return };
    fields.retain(|name, patched| {
        let (base, file) = (&base[name], &file[name]);
        if parent == "regenerate" {
            let [patched_number, base, file] =
                [&*patched, base, file].map(|number| number.as_u64().unwrap_or(0));
            *patched = patched_number.saturating_add(file.saturating_sub(base)).into();
            return true;
        }
        keep_unedited(patched, base, file, name);
        patched.as_object().map_or(base == file, |inner| !inner.is_empty())
    });
}
