//! Declares a part of a node: the other parts that it uses, and the state that it alone owns.

/// Gives the struct, with each part that it `uses` in an `Arc`, and a `new` that takes those in the same order.
/// What it `owns` begins as its default, or as the value after `=`.
macro_rules! part {
    (
        $(#[$about:meta])*
        $reach:vis struct $name:ident {
            uses { $($used:ident: $part:ty),* $(,)? }
            $(owns { $($(#[$note:meta])* $shown:vis $own:ident: $state:ty $(= $first:expr)?),* $(,)? })?
        }
    ) => {
        $(#[$about])*
        $reach struct $name {
            $($used: std::sync::Arc<$part>,)*
            $($($(#[$note])* $shown $own: $state,)*)?
        }

        impl $name {
            #[allow(clippy::too_many_arguments)]
            $reach fn new($($used: &std::sync::Arc<$part>),*) -> std::sync::Arc<Self> {
                std::sync::Arc::new(Self {
                    $($used: $used.clone(),)*
                    $($($own: $crate::part::part!(@first $($first)?),)*)?
                })
            }
        }
    };
    (@first) => { Default::default() };
    (@first $first:expr) => { $first };
}
pub(crate) use part;
