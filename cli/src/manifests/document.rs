//! One object in a file, and findings that name its lines.

use std::rc::Rc;

use keygate_snapshot::Name;
use serde_json::Value;

use super::files::File;
use super::finding::Finding;
use super::packed::{self, Packed};

pub(crate) struct Document {
    packed: Packed,
    file: Rc<str>,
    /// Such as `Api default/weather`. It is empty until [`set_value`](Self::set_value).
    pub title: Rc<str>,
}

pub(super) fn parse(file: &File) -> Result<Vec<Document>, Finding> {
    Ok(in_file(file, read(file)?))
}

/// Like [`parse`], with the objects in a `List` in place of the list.
pub(super) fn parse_objects(file: &File) -> Result<Vec<Document>, Finding> {
    let mut objects = Vec::new();
    read(file)?.into_iter().for_each(|packed| packed.add_objects_to(&mut objects));
    Ok(in_file(file, objects))
}

fn read(file: &File) -> Result<Vec<Packed>, Finding> {
    let parsed = file.text().and_then(|text| packed::parse(&text));
    parsed.map_err(|(line, why)| Finding::error(&file.name, line, why))
}

fn in_file(file: &File, all: Vec<Packed>) -> Vec<Document> {
    let (file, title) = (Rc::<str>::from(file.name.as_str()), Rc::<str>::default());
    let document = |packed| Document { packed, file: file.clone(), title: title.clone() };
    all.into_iter().map(document).collect()
}

pub(crate) fn name_in(object: &Value) -> Name {
    let text = |field: &str| object["metadata"][field].as_str().unwrap_or_default();
    Name::new(text("namespace"), text("name"))
}

impl Document {
    /// Parses the object anew at each call.
    pub(crate) fn value(&self) -> Value {
        self.packed.value()
    }

    pub(super) fn set_value(&mut self, value: &Value) {
        let kind = value["kind"].as_str().unwrap_or("object");
        self.title = format!("{kind} {}", name_in(value)).into();
        self.packed.set_value(value);
    }

    /// The line of the field whose path starts `message`, or of that field's nearest ancestor that
    /// exists.
    pub(super) fn line(&self, message: &str) -> u64 {
        self.packed.lines.of(message.split_once(": ").map_or("", |(field, _)| field))
    }

    pub(super) fn place(&self) -> (Rc<str>, u64) {
        (self.file.clone(), self.line(""))
    }

    pub(crate) fn error(&self, message: &str) -> Finding {
        Finding::error(&self.file, self.line(message), format!("{}: {message}", self.title))
    }
}
