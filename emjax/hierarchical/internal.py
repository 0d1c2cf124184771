"""What other packages of emjax may use of `hierarchical` beside its public names. Not for users."""

from emjax.hierarchical._clusters import GEOMETRIC
from emjax.hierarchical._connectivity import count_components
from emjax.hierarchical._tree import as_tree
