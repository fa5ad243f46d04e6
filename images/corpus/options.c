/* Reads the command line. */
#include "options.h"

#define WORD(name, word) word,
static const char *const words[] = {OPTIONS(WORD)};

bool options[OPTION_COUNT];

static bool starts_with_word(const char *line, const char *word) {
    while (*word && *line == *word)
        line++, word++;
    return !*word && (!*line || *line == ' ');
}

static const char *next_word(const char *line) {
    while (*line && *line != ' ')
        line++;
    while (*line == ' ')
        line++;
    return line;
}

bool parse_options(const char *line) {
    /* The first word is the kernel's name. */
    for (line = next_word(line); *line; line = next_word(line)) {
        int option = 0;
        while (!starts_with_word(line, words[option]))
            if (++option == OPTION_COUNT)
                return false;
        options[option] = true;
    }
    return true;
}
