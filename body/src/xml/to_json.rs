use bytes::Bytes;
use indexmap::IndexMap;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use serde_json::Value;

use crate::error::{BodyError, MAX_DEPTH};
use crate::room::{Hold, Room};

/// The memory that a member takes besides its name and its text.
const MEMBER_BYTES: usize = 160;

pub(super) fn is_xml_character(letter: char) -> bool {
    !matches!(letter, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}')
}

/// An element that is still open.
struct Element {
    name: String,
    text: String,
    /// For each name: how many values it has, and their JSON with commas between.
    members: IndexMap<String, (usize, String)>,
    bytes: usize,
    hold: Hold,
}

/// `text` has to be UTF-8.
pub fn to_json(text: &[u8], room: &Room) -> Result<Bytes, BodyError> {
    let mut reader = Reader::from_str(str::from_utf8(text).map_err(|_| BodyError::NotText)?);
    reader.config_mut().expand_empty_elements = true;
    let (mut current, mut outer) = (Element::new("", room), Vec::new());
    loop {
        let invalid = BodyError::NotXml(reader.buffer_position());
        let is_outside = outer.is_empty();
        match reader.read_event().map_err(|_| invalid.clone())? {
            Event::Start(_) if outer.len() == MAX_DEPTH => return Err(BodyError::TooDeep),
            Event::Start(_) if is_outside && !current.members.is_empty() => return Err(invalid),
            Event::Start(start) => {
                let inner = Element::open(&start, room, &invalid)?;
                outer.push(std::mem::replace(&mut current, inner));
            }
            Event::End(_) => {
                let mut inner = std::mem::replace(&mut current, outer.pop().ok_or(invalid)?);
                current.add(std::mem::take(&mut inner.name), &inner.json())?;
            }
            Event::Text(own) => current.add_text(&own.xml10_content())?,
            Event::CData(own) => current.add_text(&own.xml10_content())?,
            Event::GeneralRef(name) => match name.resolve_char_ref().map_err(|_| invalid)? {
                Some(letter) => current.add_text(letter.encode_utf8(&mut [0; 4]))?,
                None => current.add_text(resolve_xml_entity(&name).ok_or(BodyError::XmlEntity)?)?,
            },
            Event::DocType(_) => return Err(BodyError::XmlEntity),
            Event::Eof
                if is_outside
                    && !current.members.is_empty()
                    && current.text.trim_ascii().is_empty() =>
            {
                break;
            }
            Event::Eof => return Err(invalid),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
        }
    }
    let mut output = room.output();
    output.push(current.json()).map(|()| output.finish())
}

fn is_name(name: &str) -> bool {
    let is_start = |c: char| c.is_ascii_alphabetic() || "_:".contains(c) || !c.is_ascii();
    name.starts_with(is_start)
        && name.chars().all(|c| is_start(c) || c.is_ascii_digit() || "-.".contains(c))
}

fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

impl Element {
    fn new(name: &str, room: &Room) -> Self {
        let (text, members, bytes) = Default::default();
        Self { name: name.into(), text, members, bytes, hold: room.empty_hold() }
    }

    fn open(start: &BytesStart, room: &Room, invalid: &BodyError) -> Result<Self, BodyError> {
        let mut element = Self::new(start.name().as_ref(), room);
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|_| invalid.clone())?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            let (name, value) = (attribute.key.as_ref(), value.map_err(|_| BodyError::XmlEntity)?);
            if !is_name(name) || element.members.contains_key(&format!("@{name}")) {
                return Err(invalid.clone());
            }
            element.add(format!("@{name}"), &quoted(&value))?;
        }
        if is_name(&element.name) { Ok(element) } else { Err(invalid.clone()) }
    }

    /// Twice the bytes are counted, since a string grows by doubling.
    fn count(&mut self, bytes: usize) -> Result<(), BodyError> {
        self.bytes += 2 * bytes;
        self.hold.grow_to(self.bytes / 4096 * 4096)
    }

    fn add_text(&mut self, text: &str) -> Result<(), BodyError> {
        if !text.chars().all(is_xml_character) {
            return Err(BodyError::NotForXml);
        }
        self.count(text.len()).map(|()| self.text.push_str(text))
    }

    fn add(&mut self, name: String, json: &str) -> Result<(), BodyError> {
        let is_new = !self.members.contains_key(&name);
        self.count(json.len() + 1 + if is_new { MEMBER_BYTES + name.len() } else { 0 })?;
        let (count, all) = self.members.entry(name).or_default();
        all.extend([if is_new { "" } else { "," }, json]);
        *count += 1;
        Ok(())
    }

    fn json(&self) -> String {
        if self.members.is_empty() {
            return quoted(&self.text);
        }
        let mut json = String::new();
        for (name, (count, all)) in &self.members {
            let [open, close] = if *count > 1 { ["[", "]"] } else { ["", ""] };
            json.extend([
                if json.is_empty() { "{" } else { "," },
                &quoted(name),
                ":",
                open,
                all,
                close,
            ]);
        }
        if !self.text.trim_ascii().is_empty() {
            json.extend([",\"#text\":", &quoted(&self.text)]);
        }
        json + "}"
    }
}
