import thiele


class Punched(thiele.TableFormat):
    """Fixed-width lines: three digits of age, then seven of q in millionths."""

    name = "punched"
    suffixes = (".pun",)

    def rows(self, path):
        yield ["age", "q"]
        for line in path.read_text().split():
            yield [int(line[:3]), int(line[3:]) / 1e6]
