//! A CEL expression with its type, and C#'s operators on such expressions.
//!
//! CEL's strings, numbers and bools cannot be null, so a value carries the condition under which
//! the C# value is null. Where C# would throw and Azure would respond with 500, the CEL reads a
//! variable that is never set, which also gives 500.

use std::rc::Rc;

use super::error::Translated;
use crate::finding::is_unprintable;
use crate::markers::{SECRET_END, SECRET_START};

pub(super) const THROW_CEL: &str = "vars.never_set";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Type {
    #[default]
    Text,
    Int,
    Bool,
    /// A list of strings.
    List,
    Null,
    /// A `JToken`.
    Json,
    /// An object that can only be used through its members. Holds the object's path, such as
    /// `context.Request`.
    Object(String),
}

/// The precedence of a CEL expression's outermost operator, from the lowest to the highest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    Choice,
    Or,
    And,
    Relation,
    Sum,
    Product,
    #[default]
    Primary,
}

/// The keys that lead to a field of a JSON object, and its new value unless it is removed.
pub(crate) type Change = (Vec<String>, Option<Value>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Changes {
    /// Whose body the object is, such as `request`. `None` for a new object.
    pub body: Option<String>,
    pub list: Vec<Change>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Value {
    /// The CEL for the value when it is not null.
    pub cel: String,
    pub of_type: Type,
    /// The string, if the value is a constant string.
    pub text: Option<String>,
    pub(super) precedence: Precedence,
    /// For a bool, a simpler form of its negation than `!(...)`.
    pub(super) negation: Option<(String, Precedence)>,
    pub(super) null_if: Option<Rc<Value>>,
    /// Whether `cel` evaluates to `""` when the value is null, as it does for a missing header.
    pub(super) is_blank_if_null: bool,
    /// Whether `cel` fails when the value is null, as it does for a missing field.
    pub(super) throws_if_null: bool,
    /// Set for a whole body, and for a JSON object that the code has made.
    pub(super) changes: Option<Rc<Changes>>,
    /// Whether the value results from a `?.`, so that a null also skips the members that follow.
    pub(super) skips_null: bool,
    pub(super) may_throw: bool,
    /// Whether the value comes from a header, parameter or variable that is likely to hold a
    /// secret.
    pub(super) is_secret: bool,
    /// Whether the value consists only of literals and URL template parameters.
    pub uses_only_parameters: bool,
}

/// `text` as a CEL literal. Secret markers are not escaped, so that later checks still find the
/// secret.
pub(crate) fn quote(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        SECRET_START | SECRET_END => c.into(),
        c if is_unprintable(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

impl Value {
    pub(super) fn new(of_type: Type, cel: impl Into<String>) -> Self {
        Self { of_type, cel: cel.into(), ..Self::default() }
    }

    pub(crate) fn literal(text: &str) -> Self {
        Self {
            text: Some(text.into()),
            uses_only_parameters: true,
            ..Self::new(Type::Text, quote(text))
        }
    }

    pub(crate) fn bool(holds: bool) -> Self {
        Self::new(Type::Bool, holds.to_string())
    }

    pub(crate) fn object(path: &str) -> Self {
        Self::new(Type::Object(path.into()), "")
    }

    pub(super) fn relation(cel: String) -> Self {
        Self { precedence: Precedence::Relation, ..Self::new(Type::Bool, cel) }
    }

    /// `left == right`. The caller puts any parentheses that the operands need.
    pub(super) fn equality(left: &str, right: &str) -> Self {
        let negation = Some((format!("{left} != {right}"), Precedence::Relation));
        Self { negation, ..Self::relation(format!("{left} == {right}")) }
    }

    /// Whether the call lacks this `header`, `responseHeader` or `query` field. A field with an
    /// empty value counts as present.
    pub(crate) fn is_absent(function: &str, name: &str) -> Self {
        let has = ["has", &function[..1].to_uppercase(), &function[1..]].concat();
        Self::new(Type::Bool, format!("{has}({})", quote(name))).not()
    }

    /// A value that is computed from `parts`, and so throws if any part throws.
    pub(super) fn from_parts(of_type: Type, cel: String, parts: &[&Self]) -> Self {
        let (may_throw, is_secret) =
            (parts.iter().any(|p| p.may_throw), parts.iter().any(|p| p.is_secret));
        Self { may_throw, is_secret, ..Self::new(of_type, cel) }
    }

    pub(super) fn infix(
        &self,
        operator: &str,
        other: &Self,
        precedence: Precedence,
        of_type: Type,
    ) -> Self {
        let is_chain = matches!(operator, "+" | "&&" | "||");
        let left = self.operand(if precedence == Precedence::Relation {
            Precedence::Sum
        } else {
            precedence
        });
        let right = if is_chain || other.precedence > precedence {
            other.operand(precedence)
        } else {
            other.operand(Precedence::Primary)
        };
        Self {
            precedence,
            ..Self::from_parts(of_type, format!("{left} {operator} {right}"), &[self, other])
        }
    }

    pub(super) fn method(&self, name: &str, arguments: &[&Self], of_type: Type) -> Self {
        let list = arguments.iter().map(|argument| &*argument.cel).collect::<Vec<_>>().join(", ");
        let cel = format!("{}.{name}({list})", self.operand(Precedence::Primary));
        Self::from_parts(of_type, cel, &[&[self], arguments].concat())
    }

    pub(super) fn throwing(self) -> Self {
        Self { may_throw: true, ..self }
    }

    pub(super) fn null_if(self, condition: Self) -> Self {
        Self {
            null_if: (condition.constant_bool() != Some(false)).then(|| condition.into()),
            throws_if_null: false,
            ..self
        }
    }

    pub(super) fn operand(&self, precedence: Precedence) -> String {
        if self.precedence < precedence { format!("({})", self.cel) } else { self.cel.clone() }
    }

    /// The CEL, in parentheses if it needs them as the condition of a `? :`.
    pub(crate) fn as_condition(&self) -> String {
        self.operand(Precedence::Or)
    }

    /// `Some` if the value is always true, or always false.
    pub(crate) fn constant_bool(&self) -> Option<bool> {
        self.cel.parse().ok().filter(|_| self.null_if.is_none())
    }

    pub(crate) fn number(&self) -> Option<i64> {
        self.cel.parse().ok().filter(|_| self.null_if.is_none())
    }

    pub(crate) fn is_secret(&self) -> bool {
        self.is_secret
    }

    pub(crate) fn int(number: i64) -> Self {
        let precedence = if number < 0 { Precedence::Product } else { Precedence::Primary };
        Self { precedence, ..Self::new(Type::Int, number.to_string()) }
    }

    /// If the value joins a literal and more: that literal, and the CEL after it.
    pub(crate) fn leading_literal(&self) -> Option<(&str, &str)> {
        let (literal, rest) = self.cel.strip_prefix('"')?.split_once('"')?;
        let is_sum = self.precedence == Precedence::Sum && rest.starts_with(" + ");
        (is_sum && !literal.contains('\\')).then_some((literal, rest))
    }

    pub(crate) fn may_be_null(&self) -> bool {
        self.of_type == Type::Null || self.null_if.is_some()
    }

    pub(super) fn is_null(&self) -> Self {
        self.null_if.as_deref().cloned().unwrap_or(Self::bool(self.of_type == Type::Null))
    }

    /// The value, assuming that it is not null.
    pub(super) fn non_null(&self) -> Self {
        Self {
            null_if: None,
            is_blank_if_null: false,
            throws_if_null: false,
            skips_null: false,
            ..self.clone()
        }
    }

    /// A value that throws if `condition` holds, and is `self` otherwise.
    pub(super) fn throw_if(self, condition: &Self) -> Self {
        if condition.constant_bool() == Some(false) {
            return self;
        }
        let thrown = Self::new(self.of_type.clone(), THROW_CEL).throwing();
        let null_if =
            self.null_if.clone().map(|null| Self::clone(&null).throw_if(condition).into());
        Self {
            null_if,
            changes: self.changes.clone(),
            ..condition.ternary_non_null(&thrown, &self.non_null())
        }
    }

    /// Checks that the value has this type. The result throws if the value is null.
    pub(super) fn required(&self, of_type: &Type) -> Translated<Value> {
        match self.of_type == *of_type {
            true => Ok(self.non_null().throw_if(&self.is_null())),
            false => Err("a value of a type that has no translation there".into()),
        }
    }

    pub(super) fn not(&self) -> Self {
        let (cel, precedence) = match (self.constant_bool(), &self.negation) {
            (Some(holds), _) => return Self::bool(!holds),
            (_, Some(negation)) => negation.clone(),
            _ => (format!("!{}", self.operand(Precedence::Primary)), Precedence::Relation),
        };
        Self {
            precedence,
            negation: Some((self.cel.clone(), self.precedence)),
            ..Self::from_parts(Type::Bool, cel, &[self])
        }
    }

    /// `self || other` if `is_or`, and else `self && other`.
    pub(super) fn logic(&self, is_or: bool, other: &Self) -> Self {
        match (self.constant_bool(), other.constant_bool()) {
            (Some(holds), _) => if holds == is_or { self } else { other }.clone(),
            (_, Some(holds)) if holds != is_or => self.clone(),
            // CEL's operators ignore an error on the left if the right operand decides the result.
            // C#'s operators do not.
            _ if self.may_throw => {
                let decided = Self::bool(is_or);
                if is_or { self.ternary(&decided, other) } else { self.ternary(other, &decided) }
            }
            _ if is_or => self.infix("||", other, Precedence::Or, Type::Bool),
            _ => self.infix("&&", other, Precedence::And, Type::Bool),
        }
    }

    fn ternary(&self, yes: &Self, no: &Self) -> Self {
        if self.cel.starts_with('!')
            && self.negation.as_ref().is_some_and(|(cel, _)| !cel.starts_with('!'))
        {
            return self.not().ternary(no, yes);
        }
        let cel = format!(
            "{} ? {} : {}",
            self.operand(Precedence::Or),
            yes.operand(Precedence::Or),
            no.cel
        );
        let is_secret = yes.is_secret || no.is_secret;
        Self {
            precedence: Precedence::Choice,
            is_secret,
            ..Self::from_parts(yes.of_type.clone(), cel, &[self, yes, no])
        }
    }

    /// `self ? yes : no`, for two non-null values of the same type.
    fn ternary_non_null(&self, yes: &Self, no: &Self) -> Self {
        match (self.constant_bool(), yes.constant_bool(), no.constant_bool()) {
            (Some(holds), ..) => if holds { yes } else { no }.clone(),
            _ if yes == no && !self.may_throw => yes.clone(),
            (_, Some(holds), _) => if holds { self.clone() } else { self.not() }.logic(holds, no),
            (_, _, Some(holds)) => if holds { self.not() } else { self.clone() }.logic(holds, yes),
            _ => self.ternary(yes, no),
        }
    }

    /// `self ? yes : no`
    pub(crate) fn choose(&self, yes: &Self, no: &Self) -> Translated<Value> {
        if let Some(holds) = self.constant_bool() {
            return Ok(if holds { yes } else { no }.clone());
        }
        let value = match (&yes.of_type, &no.of_type) {
            (Type::Null, _) => no.non_null(),
            (_, Type::Null) => yes.non_null(),
            (one, other) if one == other && !matches!(one, Type::Object(_)) => {
                self.ternary_non_null(&yes.non_null(), &no.non_null())
            }
            _ => return Err("a choice between values of two types".into()),
        };
        if !yes.may_be_null() && !no.may_be_null() {
            return Ok(value);
        }
        Ok(value.null_if(self.ternary_non_null(&yes.is_null(), &no.is_null())))
    }

    /// `self ?? other`
    pub(super) fn or_else(&self, other: &Self) -> Translated<Value> {
        match other.text.as_deref() {
            _ if other.of_type == Type::Null => Ok(self.clone()),
            Some("") if self.is_blank_if_null => Ok(self.non_null()),
            _ => self.is_null().choose(other, &self.non_null()),
        }
    }

    /// The value as C# converts it to a string, where null becomes `""`.
    pub(crate) fn as_text(&self) -> Translated<Value> {
        let text = match (&self.of_type, self.number()) {
            (Type::Null, _) => return Ok(Self::literal("")),
            (Type::Text, _) => return self.or_else(&Self::literal("")),
            (Type::Int, Some(number)) => Self::literal(&number.to_string()),
            (Type::Int, None) => {
                Self::from_parts(Type::Text, format!("string({})", self.cel), &[self])
            }
            (Type::Bool, _) => {
                self.non_null().ternary_non_null(&Self::literal("True"), &Self::literal("False"))
            }
            (Type::Json, _) => {
                let each = r#"x == null ? "" : type(x) == bool ? (x ? "True" : "False") : type(x) == map || type(x) == list ? json.encode(x) : string(x)"#;
                Self::from_parts(Type::Text, format!("[{}].map(x, {each})[0]", self.cel), &[self])
            }
            (Type::Object(path), _) => return Err(format!("`{path}`")),
            (Type::List, _) => return Err("a list as text".into()),
        };
        self.is_null().choose(&Self::literal(""), &text)
    }

    /// CEL that evaluates to the value or to `null`, for storing in a variable.
    pub(crate) fn cel_or_null(&self) -> String {
        let null = Self::new(self.of_type.clone(), "null");
        self.is_null().ternary_non_null(&null, &self.non_null()).cel
    }

    pub(crate) fn append(&self, other: &Self) -> Translated<Value> {
        let (left, right) = (self.as_text()?, other.as_text()?);
        Ok(match (left.text.as_deref(), right.text.as_deref()) {
            (Some(left), Some(right)) => Self::literal(&format!("{left}{right}")),
            (Some(""), _) => right,
            (_, Some("")) => left,
            _ => {
                let uses_only_parameters = left.uses_only_parameters && right.uses_only_parameters;
                Self {
                    uses_only_parameters,
                    ..left.infix("+", &right, Precedence::Sum, Type::Text)
                }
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
        let is_nonempty_literal = |value: &Self| {
            value.null_if.is_none() && value.text.as_ref().is_some_and(|text| !text.is_empty())
        };
        let equality = match (
            (&self.text, &other.text),
            self.number().zip(other.number()),
            other.constant_bool(),
        ) {
            ((Some(one), Some(other)), ..) => Self::bool(one == other),
            (_, Some((one, other)), _) => Self::bool(one == other),
            (.., Some(holds)) => {
                if holds {
                    self.non_null()
                } else {
                    self.non_null().not()
                }
            }
            _ => Self {
                may_throw: self.may_throw || other.may_throw,
                ..Self::equality(&self.operand(Precedence::Sum), &other.operand(Precedence::Sum))
            },
        };
        if self.is_blank_if_null && is_nonempty_literal(other)
            || other.is_blank_if_null && is_nonempty_literal(self)
        {
            return Ok(equality);
        }
        Ok(self
            .is_null()
            .ternary_non_null(&other.is_null(), &other.is_null().not().logic(false, &equality)))
    }

    /// Refuses a comparison with a secret. A literal that is compared with a caller's password is
    /// itself a password.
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
