<?php

declare(strict_types=1);

function expect(string $what, mixed $received, mixed $expected): void
{
    if ($received !== $expected) {
        $shown = [var_export($expected, true), var_export($received, true)];
        throw new Exception(sprintf('%s: expected %.200s, received %.200s', $what, ...$shown));
    }
}
