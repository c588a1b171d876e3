//! Removing and setting values by JSON Pointer, in one pass. All else is copied as it was written.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use super::document::{Document, JsonKind, Node};
use crate::error::BodyError;
use crate::room::{Buffer, Room};

const MAX_SEGMENTS: usize = 32;
const EVERY: &str = "*";
/// The place after an array's last item.
const END: &str = "-";

/// A pointer by RFC 6901, in which `*` is every item or member.
#[derive(Clone)]
pub struct Pointer {
    text: String,
    segments: Vec<String>,
}

pub enum Change {
    Remove,
    /// To this JSON text.
    Set(Bytes),
}

pub struct Edit<'a> {
    pub pointer: &'a Pointer,
    pub change: Change,
}

impl FromStr for Pointer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.strip_prefix('/').ok_or("write a JSON Pointer, such as /items/*/price")?;
        if text.split('~').skip(1).any(|after| !after.starts_with(['0', '1'])) {
            return Err("write ~ as ~0, and a / within a key as ~1");
        }
        let segments =
            Vec::from_iter(rest.split('/').map(|s| s.replace("~1", "/").replace("~0", "~")));
        let is_short = segments.len() <= MAX_SEGMENTS;
        is_short.then(|| Self { text: text.into(), segments }).ok_or("write at most 32 segments")
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Pointer {
    /// Whether `other` may lead to a place within this one's value.
    pub fn contains(&self, other: &Self) -> bool {
        let overlaps = |(a, b): (&String, &String)| a == b || a == EVERY || b == EVERY;
        self.segments.len() < other.segments.len()
            && self.segments.iter().zip(&other.segments).all(overlaps)
    }

    fn has_every_from(&self, depth: usize) -> bool {
        self.segments[depth..].iter().any(|segment| segment == EVERY)
    }
}

/// Every pointer refers to the document as it was. Where several lead to one value, the last counts.
pub fn edit(document: &Document, edits: &[Edit], room: &Room) -> Result<Bytes, BodyError> {
    let mut out = room.output();
    write(Some(document.root()), &Vec::from_iter(edits), 0, &mut out).map(|()| out.finish())
}

/// Writes the value that `edits` lead into. With no `node`, it is an object that they create.
fn write(
    node: Option<Node>,
    edits: &[&Edit],
    depth: usize,
    out: &mut Buffer,
) -> Result<(), BodyError> {
    // A pointer with a `*` changes only what is there.
    let creating = edits.iter().copied().filter(|edit| {
        matches!(edit.change, Change::Set(_)) && !edit.pointer.has_every_from(depth)
    });
    let no_place = |edit: &Edit| match edit.pointer.has_every_from(0) {
        true => Ok(()),
        false => Err(BodyError::NoPlace(edit.pointer.to_string())),
    };
    let segment = |edit: &Edit| edit.pointer.segments[depth].clone();
    let is_object = match node.map(|node| (node, node.kind())) {
        Some((node, _)) if edits.is_empty() => return out.push(node.raw()),
        None => !creating.clone().all(|edit| edit.pointer.segments[depth] == END),
        Some((_, JsonKind::Object)) => true,
        Some((_, JsonKind::Array)) => false,
        Some((_, JsonKind::Null)) if creating.clone().any(|edit| no_place(edit).is_err()) => {
            return write(None, edits, depth, out);
        }
        Some((node, _)) => {
            return creating.clone().try_for_each(no_place).and(out.push(node.raw()));
        }
    };
    out.push(if is_object { "{" } else { "[" })?;
    let (mut writer, mut unmet) =
        (Members { out, depth, is_empty: true }, Vec::from_iter(creating));
    for (index, child) in node.into_iter().flat_map(Node::children).enumerate() {
        let is_here = |edit: &&Edit| match &*edit.pointer.segments[depth] {
            EVERY => true,
            name if is_object => child.is_named(name),
            number => number.parse() == Ok(index),
        };
        let own: Vec<_> = edits.iter().copied().filter(is_here).collect();
        // A key in another letter case is not enough, since the backend may mind the case.
        unmet.retain(|edit| !is_here(edit) || is_object && child.text() != segment(edit));
        writer.write(
            is_object.then(|| child.raw()),
            Some(if is_object { child.value() } else { child }),
            &own,
        )?;
    }
    while let Some(first) = unmet.first().copied() {
        let name = segment(first);
        // Each pointer that ends in `-` adds an item of its own.
        let is_alone = !is_object && first.pointer.segments.len() == depth + 1;
        let own: Vec<_> = unmet
            .extract_if(..if is_alone { 1 } else { unmet.len() }, |edit| segment(edit) == name)
            .collect();
        match (is_object, &*name) {
            (true, _) => writer.write(
                Some(serde_json::Value::from(name).to_string().as_bytes()),
                None,
                &own,
            )?,
            (false, END) => writer.write(None, None, &own)?,
            (false, _) => own.into_iter().try_for_each(no_place)?,
        }
    }
    writer.out.push(if is_object { "}" } else { "]" })
}

/// Writes one array's items or one object's members.
struct Members<'a> {
    out: &'a mut Buffer,
    depth: usize,
    is_empty: bool,
}

impl Members<'_> {
    fn write(
        &mut self,
        key: Option<&[u8]>,
        mut value: Option<Node>,
        edits: &[&Edit],
    ) -> Result<(), BodyError> {
        let depth = self.depth + 1;
        let (own, mut inner): (Vec<&Edit>, Vec<_>) =
            edits.iter().partition(|edit| edit.pointer.segments.len() == depth);
        let last = own.last().map(|edit| &edit.change);
        if let Some(Change::Remove) = last {
            inner.retain(|edit| {
                matches!(edit.change, Change::Set(_)) && !edit.pointer.has_every_from(depth)
            });
            if inner.is_empty() {
                return Ok(());
            }
            value = None;
        }
        self.out.push(if std::mem::replace(&mut self.is_empty, false) { "" } else { "," })?;
        key.iter().try_for_each(|key| self.out.push(key).and_then(|()| self.out.push(":")))?;
        match last {
            Some(Change::Set(text)) => self.out.push(text),
            _ => write(value, &inner, depth, self.out),
        }
    }
}
