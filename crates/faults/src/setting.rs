//! The values that follow a kind in a rule, as in `delay,for=50ms`.

use std::time::Duration;

use headcrash_text::{self as text, LONGEST_TIME, UnknownWord};

use crate::Fill;

/// Which unflushed writes reach the image when the power goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Keep {
    /// None of them.
    None,
    /// All of them.
    All,
    /// A subset chosen by the seed.
    #[default]
    Random,
}

impl Keep {
    pub(crate) const ALL: [Keep; 3] = [Keep::None, Keep::All, Keep::Random];

    /// The word for this choice in a rule.
    pub fn name(self) -> &'static str {
        match self {
            Keep::None => "none",
            Keep::All => "all",
            Keep::Random => "random",
        }
    }
}

/// A type of value that a kind of fault can be given.
pub(crate) trait Setting {
    /// Describes the accepted forms.
    fn expected(&self) -> &'static str;

    /// Takes a value. The error says more than [`expected`](Self::expected), if it can.
    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>>;

    /// What follows the key when a rule is printed.
    fn printed(&self) -> String;

    /// What the key means with no value after it.
    fn implied(&self) -> Option<&'static str> {
        None
    }

    /// Whether it has no default, so that a rule must give it.
    fn is_required(&self) -> bool {
        false
    }
}

impl Setting for bool {
    fn expected(&self) -> &'static str {
        "true or false"
    }

    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>> {
        *self = text::parse_switch(value).ok_or(None)?;
        Ok(())
    }

    fn printed(&self) -> String {
        if *self { "" } else { "=false" }.into()
    }

    fn implied(&self) -> Option<&'static str> {
        Some("true")
    }
}

impl Setting for Duration {
    fn expected(&self) -> &'static str {
        "a time with its unit, such as 50ms or 2s, up to 24h"
    }

    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>> {
        let time = text::parse_duration(value).filter(|time| *time <= LONGEST_TIME);
        *self = time.ok_or(None)?;
        Ok(())
    }

    fn printed(&self) -> String {
        format!("={}", text::format_duration(*self))
    }

    fn is_required(&self) -> bool {
        true
    }
}

impl<T: Setting + Default> Setting for Option<T> {
    fn expected(&self) -> &'static str {
        T::default().expected()
    }

    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>> {
        self.insert(T::default()).set(value)
    }

    fn printed(&self) -> String {
        self.as_ref().map_or_else(|| "=".into(), T::printed)
    }
}

impl Setting for Fill {
    fn expected(&self) -> &'static str {
        "stale, zeros, or a whole number that picks noise"
    }

    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>> {
        *self = match value.to_ascii_lowercase().as_str() {
            "stale" => Fill::Stale,
            "zeros" => Fill::Zeros,
            number => Fill::Noise(text::parse_number(number).ok_or(None)?),
        };
        Ok(())
    }

    fn printed(&self) -> String {
        match self {
            Fill::Stale => "=stale".into(),
            Fill::Zeros => "=zeros".into(),
            Fill::Noise(number) => format!("={number}"),
        }
    }
}

impl Setting for Keep {
    fn expected(&self) -> &'static str {
        "none, all or random"
    }

    fn set(&mut self, value: &str) -> Result<(), Option<UnknownWord>> {
        *self = text::choose("value of 'keep'", value, &Keep::ALL, Keep::name)?;
        Ok(())
    }

    fn printed(&self) -> String {
        format!("={}", self.name())
    }
}
