"""Plain matplotlib figures that open no window."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """Shows itself in Jupyter even if pyplot was never imported."""

    def png(self, dpi: int) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png(110)
