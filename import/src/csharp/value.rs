//! A piece of CEL with what is known of it, and C#'s operators on such pieces.
//!
//! CEL has no null to speak of, so a value carries the condition under which C#'s is null. Where C#
//! would throw, and Azure answer 500, the CEL reads a variable that is never set, with the same result.

use std::rc::Rc;

use super::error::Translated;
use crate::finding::is_unprintable;
use crate::markers::{SECRET_END, SECRET_START};

pub(super) const THROW: &str = "vars.never_set";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Type {
    #[default]
    Text,
    Int,
    Bool,
    /// Of strings.
    List,
    Null,
    /// Something that only has members, by its path, such as `context.Request`.
    Object(String),
}

/// How tightly a piece of CEL binds, from the loosest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Choice,
    Or,
    And,
    Relation,
    Sum,
    Product,
    #[default]
    Primary,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Value {
    /// What it is when it is not null.
    pub cel: String,
    pub of_type: Type,
    /// The string that it always is.
    pub text: Option<String>,
    pub(super) level: Level,
    /// For a bool, a neat way to write its negation.
    pub(super) opposite: Option<(String, Level)>,
    pub(super) null_if: Option<Rc<Value>>,
    /// Whether `cel` gives `""` while it is null, as that of a missing header does.
    pub(super) is_blank_if_null: bool,
    /// Whether it comes of a `?.`, so that the members after it are skipped too.
    pub(super) skips_null: bool,
    pub(super) may_throw: bool,
    /// Whether it is from where a caller puts a password.
    pub(super) is_secret: bool,
    /// Whether it is made of literals and template parameters alone.
    pub is_of_parameters: bool,
}

/// `text` as a CEL literal. The marks of a secret stay, so that it is still found.
pub(crate) fn quote(text: &str) -> String {
    let spell = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        SECRET_START | SECRET_END => c.into(),
        c if is_unprintable(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(spell).collect::<String>())
}

impl Value {
    pub(super) fn new(of_type: Type, cel: impl Into<String>) -> Self {
        Self { of_type, cel: cel.into(), ..Self::default() }
    }

    pub(crate) fn literal(text: &str) -> Self {
        Self {
            text: Some(text.into()),
            is_of_parameters: true,
            ..Self::new(Type::Text, quote(text))
        }
    }

    pub(crate) fn bool(holds: bool) -> Self {
        Self::new(Type::Bool, holds.to_string())
    }

    pub(super) fn object(path: &str) -> Self {
        Self::new(Type::Object(path.into()), "")
    }

    pub(super) fn relation(cel: String) -> Self {
        Self { level: Level::Relation, ..Self::new(Type::Bool, cel) }
    }

    /// `left == right`, of CEL that binds tightly.
    pub(super) fn same(left: &str, right: &str) -> Self {
        let opposite = Some((format!("{left} != {right}"), Level::Relation));
        Self { opposite, ..Self::relation(format!("{left} == {right}")) }
    }

    /// Whether the call lacks this `header`, `responseHeader` or `query` field. One with no value is there.
    pub(crate) fn is_absent(function: &str, name: &str) -> Self {
        let has = ["has", &function[..1].to_uppercase(), &function[1..]].concat();
        Self::new(Type::Bool, format!("{has}({})", quote(name))).not()
    }

    /// A value that is made from `parts`, and so throws if they do.
    pub(super) fn from_parts(of_type: Type, cel: String, parts: &[&Self]) -> Self {
        let (may_throw, is_secret) =
            (parts.iter().any(|p| p.may_throw), parts.iter().any(|p| p.is_secret));
        Self { may_throw, is_secret, ..Self::new(of_type, cel) }
    }

    pub(super) fn infix(&self, sign: &str, other: &Self, level: Level, of_type: Type) -> Self {
        let is_chain = matches!(sign, "+" | "&&" | "||");
        let left = self.at(if level == Level::Relation { Level::Sum } else { level });
        let right = if is_chain || other.level > level {
            other.at(level)
        } else {
            other.at(Level::Primary)
        };
        Self {
            level,
            ..Self::from_parts(of_type, format!("{left} {sign} {right}"), &[self, other])
        }
    }

    pub(super) fn method(&self, name: &str, arguments: &[&Self], of_type: Type) -> Self {
        let list = arguments.iter().map(|argument| &*argument.cel).collect::<Vec<_>>().join(", ");
        let cel = format!("{}.{name}({list})", self.at(Level::Primary));
        Self::from_parts(of_type, cel, &[&[self], arguments].concat())
    }

    pub(super) fn throwing(self) -> Self {
        Self { may_throw: true, ..self }
    }

    pub(super) fn null_if(self, condition: Self) -> Self {
        Self { null_if: (condition.truth() != Some(false)).then(|| condition.into()), ..self }
    }

    pub(super) fn at(&self, level: Level) -> String {
        if self.level < level { format!("({})", self.cel) } else { self.cel.clone() }
    }

    /// As it may stand before a `?`.
    pub(crate) fn as_a_test(&self) -> String {
        self.at(Level::Or)
    }

    /// Whether it is always true, or always false.
    pub(crate) fn truth(&self) -> Option<bool> {
        self.cel.parse().ok().filter(|_| self.null_if.is_none())
    }

    pub(crate) fn number(&self) -> Option<i64> {
        self.cel.parse().ok().filter(|_| self.null_if.is_none())
    }

    pub(crate) fn is_secret(&self) -> bool {
        self.is_secret
    }

    pub(crate) fn may_be_null(&self) -> bool {
        self.of_type == Type::Null || self.null_if.is_some()
    }

    pub(super) fn is_null(&self) -> Self {
        self.null_if.as_deref().cloned().unwrap_or(Self::bool(self.of_type == Type::Null))
    }

    /// What it is when it is not null.
    pub(super) fn present(&self) -> Self {
        Self { null_if: None, is_blank_if_null: false, skips_null: false, ..self.clone() }
    }

    /// `self`, unless `condition` makes it throw.
    pub(super) fn throw_if(self, condition: &Self) -> Self {
        if condition.truth() == Some(false) {
            return self;
        }
        let thrown = Self::new(self.of_type.clone(), THROW).throwing();
        let null_if =
            self.null_if.clone().map(|null| Self::clone(&null).throw_if(condition).into());
        Self { null_if, ..condition.pick(&thrown, &self.present()) }
    }

    /// A value of this type, which throws if it is null.
    pub(super) fn required(&self, of_type: &Type) -> Translated<Value> {
        match self.of_type == *of_type {
            true => Ok(self.present().throw_if(&self.is_null())),
            false => Err("a value of a type that has no translation there".into()),
        }
    }

    pub(super) fn not(&self) -> Self {
        let (cel, level) = match (self.truth(), &self.opposite) {
            (Some(holds), _) => return Self::bool(!holds),
            (_, Some(opposite)) => opposite.clone(),
            _ => (format!("!{}", self.at(Level::Primary)), Level::Relation),
        };
        Self {
            level,
            opposite: Some((self.cel.clone(), self.level)),
            ..Self::from_parts(Type::Bool, cel, &[self])
        }
    }

    /// `||` if `decisive` is true, and else `&&`.
    pub(super) fn logic(&self, decisive: bool, other: &Self) -> Self {
        match (self.truth(), other.truth()) {
            (Some(holds), _) => if holds == decisive { self } else { other }.clone(),
            (_, Some(holds)) if holds != decisive => self.clone(),
            // CEL's operators forgive an error on the left if the right decides. C#'s do not.
            _ if self.may_throw => {
                let decided = Self::bool(decisive);
                if decisive { self.ternary(&decided, other) } else { self.ternary(other, &decided) }
            }
            _ if decisive => self.infix("||", other, Level::Or, Type::Bool),
            _ => self.infix("&&", other, Level::And, Type::Bool),
        }
    }

    fn ternary(&self, yes: &Self, no: &Self) -> Self {
        if self.cel.starts_with('!')
            && self.opposite.as_ref().is_some_and(|(cel, _)| !cel.starts_with('!'))
        {
            return self.not().ternary(no, yes);
        }
        let cel = format!("{} ? {} : {}", self.at(Level::Or), yes.at(Level::Or), no.cel);
        let is_secret = yes.is_secret || no.is_secret;
        Self {
            level: Level::Choice,
            is_secret,
            ..Self::from_parts(yes.of_type.clone(), cel, &[self, yes, no])
        }
    }

    /// `self ? yes : no`, of values of one type that are not null.
    fn pick(&self, yes: &Self, no: &Self) -> Self {
        match (self.truth(), yes.truth(), no.truth()) {
            (Some(holds), ..) => if holds { yes } else { no }.clone(),
            _ if yes == no && !self.may_throw => yes.clone(),
            (_, Some(holds), _) => if holds { self.clone() } else { self.not() }.logic(holds, no),
            (_, _, Some(holds)) => if holds { self.not() } else { self.clone() }.logic(holds, yes),
            _ => self.ternary(yes, no),
        }
    }

    /// `self ? yes : no`
    pub(crate) fn choose(&self, yes: &Self, no: &Self) -> Translated<Value> {
        if let Some(holds) = self.truth() {
            return Ok(if holds { yes } else { no }.clone());
        }
        let value = match (&yes.of_type, &no.of_type) {
            (Type::Null, _) => no.present(),
            (_, Type::Null) => yes.present(),
            (one, other) if one == other && !matches!(one, Type::Object(_)) => {
                self.pick(&yes.present(), &no.present())
            }
            _ => return Err("a choice between values of two types".into()),
        };
        Ok(value.null_if(self.pick(&yes.is_null(), &no.is_null())))
    }

    /// `self ?? other`
    pub(super) fn or_else(&self, other: &Self) -> Translated<Value> {
        match other.text.as_deref() {
            _ if other.of_type == Type::Null => Ok(self.clone()),
            Some("") if self.is_blank_if_null => Ok(self.present()),
            _ => self.is_null().choose(other, &self.present()),
        }
    }

    /// As C# writes it into a string, where null is nothing.
    pub(crate) fn written(&self) -> Translated<Value> {
        let text = match (&self.of_type, self.number()) {
            (Type::Null, _) => return Ok(Self::literal("")),
            (Type::Text, _) => return self.or_else(&Self::literal("")),
            (Type::Int, Some(number)) => Self::literal(&number.to_string()),
            (Type::Int, None) => {
                Self::from_parts(Type::Text, format!("string({})", self.cel), &[self])
            }
            (Type::Bool, _) => self.present().pick(&Self::literal("True"), &Self::literal("False")),
            (Type::Object(path), _) => return Err(format!("`{path}`")),
            (Type::List, _) => return Err("a list as text".into()),
        };
        self.is_null().choose(&Self::literal(""), &text)
    }

    /// As a variable holds it.
    pub(crate) fn stored(&self) -> String {
        let null = Self::new(self.of_type.clone(), "null");
        self.is_null().pick(&null, &self.present()).cel
    }

    pub(crate) fn append(&self, other: &Self) -> Translated<Value> {
        let (left, right) = (self.written()?, other.written()?);
        Ok(match (left.text.as_deref(), right.text.as_deref()) {
            (Some(left), Some(right)) => Self::literal(&format!("{left}{right}")),
            (Some(""), _) => right,
            (_, Some("")) => left,
            _ => {
                let is_of_parameters = left.is_of_parameters && right.is_of_parameters;
                Self { is_of_parameters, ..left.infix("+", &right, Level::Sum, Type::Text) }
            }
        })
    }

    pub(super) fn equals(&self, other: &Self) -> Translated<Value> {
        match (&self.of_type, &other.of_type) {
            (Type::Null, _) => return Ok(other.is_null()),
            (_, Type::Null) => return Ok(self.is_null()),
            (one @ (Type::Text | Type::Int | Type::Bool), other) if one == other => {}
            _ => return Err("a comparison of values of two types".into()),
        }
        self.check_for_password(other)?;
        let is_word = |value: &Self| {
            value.null_if.is_none() && value.text.as_ref().is_some_and(|text| !text.is_empty())
        };
        let same =
            match ((&self.text, &other.text), self.number().zip(other.number()), other.truth()) {
                ((Some(one), Some(other)), ..) => Self::bool(one == other),
                (_, Some((one, other)), _) => Self::bool(one == other),
                (.., Some(holds)) => {
                    if holds {
                        self.present()
                    } else {
                        self.present().not()
                    }
                }
                _ => Self {
                    may_throw: self.may_throw || other.may_throw,
                    ..Self::same(&self.at(Level::Sum), &other.at(Level::Sum))
                },
            };
        if self.is_blank_if_null && is_word(other) || other.is_blank_if_null && is_word(self) {
            return Ok(same);
        }
        Ok(self.is_null().pick(&other.is_null(), &other.is_null().not().logic(false, &same)))
    }

    /// What a caller's password is compared with is a password too.
    pub(super) fn check_for_password(&self, other: &Self) -> Translated<()> {
        let is_password = |literal: &Self, other: &Self| {
            let text = literal.text.as_deref().unwrap_or(if literal.of_type == Type::List {
                &literal.cel
            } else {
                ""
            });
            let is_scheme = ["", "bearer", "basic"].contains(&&*text.trim().to_lowercase());
            text.contains(SECRET_START) || other.is_secret && !literal.is_secret && !is_scheme
        };
        match is_password(self, other) || is_password(other, self) {
            true => Err("a comparison with a secret".into()),
            false => Ok(()),
        }
    }
}
