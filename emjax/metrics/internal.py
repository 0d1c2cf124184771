"""What other packages of emjax may use of `metrics` beside its public names. Not for users."""

from emjax.metrics._agreement import agreement, crossed
from emjax.metrics._silhouette import silhouettes, silhouettes_from
