//! Follows JSON as it passes, in constant memory, and picks out usage by its place. Text that only
//! looks like usage is inside a string, or somewhere else in the tree, and so is never taken for it.

use crate::estimate::{TOKEN, weight};
use crate::report::{Count, Report};
use crate::tokens::MAX_MODEL_BYTES;

/// Everything of interest is within this many levels. Deeper values have their ancestor's place.
const LEVELS: usize = 7;

/// What an array or an object is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Outside,
    /// Gemini streams an array of messages, unless it is asked for events.
    Messages,
    /// A whole response, or one event's data.
    Message,
    /// The response within an event.
    Envelope,
    Usage,
    InputDetails,
    /// It holds what the model has written.
    Output,
    Other,
}

/// What the key before a value says of it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Meaning {
    #[default]
    Nothing,
    Opens(Place),
    Count(Count),
    Model,
    /// If it is a string, the model has written it.
    Text,
    Error,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Between,
    InString,
    AfterBackslash,
    /// With how many of an escape's four digits are left.
    InDigits(u8),
}

/// What one message has said.
#[derive(Default)]
pub(crate) struct Message {
    pub report: Report,
    /// Of the text that the model has written.
    pub weight: u64,
    pub has_choices: bool,
    pub has_error: bool,
}

#[derive(Default)]
pub(crate) struct Scanner {
    state: State,
    depth: usize,
    places: [Place; LEVELS],
    meaning: Meaning,
    /// The start of the last string.
    string: Vec<u8>,
    number: Option<u64>,
    pub message: Message,
    pub model: Vec<u8>,
}

fn meaning(place: Place, key: &[u8]) -> Meaning {
    use Place::{Envelope, InputDetails, Message, Output, Usage};
    match (place, key) {
        (Message | Envelope, b"usage" | b"usageMetadata") => Meaning::Opens(Usage),
        (Message | Envelope, b"model" | b"modelVersion") => Meaning::Model,
        (Message, b"response" | b"message") => Meaning::Opens(Envelope),
        (Message, b"choices" | b"candidates" | b"output" | b"content_block") => {
            Meaning::Opens(Output)
        }
        (Message, b"delta" | b"content") => Meaning::Text,
        (Message, b"error") => Meaning::Error,
        (Usage, b"prompt_tokens_details" | b"input_tokens_details") => Meaning::Opens(InputDetails),
        (Usage, _) => Count::named(key).map_or(Meaning::Nothing, Meaning::Count),
        (InputDetails, b"cached_tokens") => Meaning::Count(Count::CachedWithin),
        (
            Output,
            b"content" | b"text" | b"arguments" | b"partial_json" | b"refusal" | b"reasoning"
            | b"reasoning_content" | b"thinking",
        ) => Meaning::Text,
        _ => Meaning::Nothing,
    }
}

impl Scanner {
    fn place(&self) -> Place {
        self.places[self.depth.min(LEVELS - 1)]
    }

    /// Forgets a message that has not ended, so that one broken event harms no other.
    pub(crate) fn restart(&mut self) {
        (self.state, self.depth, self.meaning, self.number) = Default::default();
        self.message = Message::default();
    }

    /// Takes bytes from `input` until a message ends, and then returns that.
    pub(crate) fn scan(&mut self, input: &mut &[u8]) -> Option<Message> {
        while let Some((&byte, rest)) = input.split_first() {
            match self.state {
                State::InString => {
                    self.scan_string(input);
                    continue;
                }
                State::AfterBackslash => {
                    self.state = if byte == b'u' { State::InDigits(4) } else { State::InString };
                    self.add_to_string(&[byte], if byte == b'u' { TOKEN } else { weight(b"\n") });
                }
                State::InDigits(1) => self.state = State::InString,
                State::InDigits(left) => self.state = State::InDigits(left - 1),
                State::Between => {
                    if self.scan_structure(byte) {
                        *input = rest;
                        return Some(std::mem::take(&mut self.message));
                    }
                }
            }
            *input = rest;
        }
        None
    }

    fn scan_string(&mut self, input: &mut &[u8]) {
        // Most strings are short, and a vector search costs more than it saves on those.
        let near = input.iter().take(24).position(|byte| matches!(byte, b'"' | b'\\'));
        let end = near.or_else(|| memchr::memchr2(b'"', b'\\', input));
        let (text, rest) = input.split_at(end.unwrap_or(input.len()));
        self.add_to_string(text, if self.meaning == Meaning::Text { weight(text) } else { 0 });
        *input = rest.get(1..).unwrap_or_default();
        match rest.first() {
            Some(b'"') if self.meaning == Meaning::Model => {
                self.state = State::Between;
                if !self.string.is_empty() {
                    std::mem::swap(&mut self.model, &mut self.string);
                }
            }
            Some(b'"') => self.state = State::Between,
            Some(_) => self.state = State::AfterBackslash,
            None => {}
        }
    }

    fn add_to_string(&mut self, text: &[u8], weight: u64) {
        if self.meaning == Meaning::Text {
            self.message.weight += weight;
        } else {
            self.string
                .extend_from_slice(&text[..text.len().min(MAX_MODEL_BYTES - self.string.len())]);
        }
    }

    /// Returns whether a message has ended.
    fn scan_structure(&mut self, byte: u8) -> bool {
        match byte {
            b'"' => {
                self.state = State::InString;
                self.string.clear();
            }
            b':' => self.meaning = meaning(self.place(), &self.string),
            b'0'..=b'9' if matches!(self.meaning, Meaning::Count(_)) => {
                let tens = self.number.unwrap_or(0).saturating_mul(10);
                self.number = Some(tens.saturating_add((byte - b'0').into()));
            }
            b',' | b'.' | b'-' => self.end_value(),
            b'{' | b'[' => self.open(byte == b'['),
            b'}' | b']' => {
                self.end_value();
                let ends_message = self.place() == Place::Message;
                self.depth = self.depth.saturating_sub(1);
                return ends_message;
            }
            _ => {}
        }
        false
    }

    fn end_value(&mut self) {
        if let (Meaning::Count(count), Some(number)) =
            (std::mem::take(&mut self.meaning), self.number.take())
        {
            self.message.report.set(count, number);
        }
    }

    fn open(&mut self, is_array: bool) {
        let (outer, meaning) = (self.place(), std::mem::take(&mut self.meaning));
        self.message.has_choices |= outer == Place::Output;
        self.message.has_error |= meaning == Meaning::Error;
        let place = match (outer, meaning) {
            (Place::Outside, _) if is_array => Place::Messages,
            (Place::Outside | Place::Messages, _) if !is_array => Place::Message,
            (Place::Output, _) | (_, Meaning::Text) => Place::Output,
            (_, Meaning::Opens(place)) if !is_array || place == Place::Output => place,
            _ => Place::Other,
        };
        (self.depth, self.number) = (self.depth + 1, None);
        if let Some(own) = self.places.get_mut(self.depth) {
            *own = place;
        }
    }
}
