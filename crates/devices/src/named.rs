//! Enums whose variants users name on the command line.

/// Defines an enum from a table of variants, names and descriptions.
macro_rules! named_enum {
    ($(#[$meta:meta])* $type:ident { $($variant:ident = $name:literal: $description:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
        pub enum $type {
            $(#[doc = $description] #[serde(rename = $name)] $variant,)*
        }

        impl $type {
            /// Every variant.
            pub const ALL: &[$type] = &[$($type::$variant),*];

            /// Its name on the command line and in reports.
            pub fn name(self) -> &'static str {
                match self { $($type::$variant => $name,)* }
            }

            /// One sentence about it.
            pub fn description(self) -> &'static str {
                match self { $($type::$variant => $description,)* }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
