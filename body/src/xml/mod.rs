//! One mapping between JSON and XML. `docs/bodies.md` has it as a table.

mod from_json;
mod to_json;

pub use self::from_json::from_json;
pub use self::to_json::to_json;
